"""The structure of a model, deduced from its traced operations and not from sampled values.

`reading` turns a model into a `graph` of scalar operations, which `intervals`, `limits` and `terms`
evaluate in three kinds of arithmetic. The other modules use those to prove facts about the model.
"""
