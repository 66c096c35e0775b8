"""A script that translates Antimony on stdin to SBML on stdout, or to an error and exit code 3.

Its arguments are the folder that holds the library, and its limits in bytes and in seconds.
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
