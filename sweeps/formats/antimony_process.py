"""A script that turns Antimony on its input into SBML on its output, or exits with 3 and the fault.

Its arguments are the folder of the library, and the bytes and the seconds that it may use.
"""

import sys
from contextlib import suppress


def main(packages: str, memory: str, seconds: str) -> int:
    with suppress(ImportError, ValueError, OSError):  # not every system has these limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (int(seconds),) * 2)
        resource.setrlimit(resource.RLIMIT_AS, (int(memory),) * 2)
    sys.path.append(packages)
    import antimony

    loaded = antimony.loadAntimonyString(sys.stdin.buffer.read().decode()) >= 0
    sbml = antimony.getSBMLString(antimony.getMainModuleName()) if loaded else None
    sys.stdout.buffer.write((sbml or antimony.getLastError()).encode())
    return 0 if sbml else 3


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
