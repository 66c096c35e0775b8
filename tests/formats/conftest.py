from importlib.util import find_spec

if not (find_spec("libsbml") and find_spec("antimony")):
    collect_ignore = [
        f"test_{name}.py" for name in ("sbml", "antimony", "inference", "grids", "corpus")
    ]
