#!/usr/lib/discpub/bin/python -I
"""/usr/bin/discpub. Under sudo it works in the service's home, as the service's user."""

import contextlib
import os
import pwd
import resource
import subprocess
import sys
from pathlib import Path

USER = "discpub"
HOME = Path("/var/lib/discpub")
PRODUCT = [sys.executable, "-I", "-m", "publisher"]
# With the groups and the one capability that the service has, so that `doctor` sees what it sees.
AS_SERVICE = [
    *("/usr/bin/setpriv", f"--reuid={USER}", f"--regid={USER}", "--init-groups", "--no-new-privs"),
    *("--inh-caps=-all,+net_bind_service", "--ambient-caps=+net_bind_service"),
]
#: These use a home only when --home names one.
HOMELESS = ("demo", "verify")


def split(arguments):
    """What --home names, and the places of the other arguments that are no options."""
    home, places, options = None, [], True
    for at, argument in enumerate(arguments):
        if options and at and arguments[at - 1] == "--home":
            home = argument
        elif options and argument.startswith("--home="):
            home = argument.removeprefix("--home=")
        elif options and argument == "--":
            options = False
        elif not options or argument == "-" or not argument.startswith("-"):
            places.append(at)
    return home, places


def is_the_services(home):
    """It, or the folder in which it is about to be made, belongs to the service's user."""
    path = Path(os.path.realpath(os.path.expanduser(home)))
    nearest = next(each for each in (path, *path.parents) if each.exists())
    return path.is_relative_to(HOME) or nearest.stat().st_uid == pwd.getpwnam(USER).pw_uid


def with_file(command, arguments, at):
    """Root opens the file of a backup, since it may lie where the service's user cannot go."""
    from publisher._errors import DiscpubError
    from publisher.upkeep._private_file import private_file

    path = Path(arguments[at])
    line = [*AS_SERVICE, *PRODUCT, *arguments[:at], "-", *arguments[at + 1 :]]
    try:
        if command == "restore":
            with path.open("rb") as file:
                subprocess.run(line, stdin=file, check=True)
        elif is_the_services(path.parent):
            subprocess.run([*AS_SERVICE, *PRODUCT, *arguments], check=True)
        else:
            with private_file(path) as file:
                subprocess.run(line, stdout=file, check=True)
    except subprocess.CalledProcessError as error:
        sys.exit(max(error.returncode, 1))
    except KeyboardInterrupt:
        sys.exit(130)
    except (DiscpubError, OSError) as error:
        cause = f"{path}: {error.strerror}." if isinstance(error, OSError) else error
        print(f"Error: {cause}", file=sys.stderr)
        sys.exit(2)


def main(arguments):
    home, places = split(arguments)
    command = arguments[places[0]] if places else None
    needs_home = command not in (None, *HOMELESS) and not {"-h", "--help"} & set(arguments)
    if needs_home and not (home := home or os.environ.get("DISCPUB_HOME")):
        if os.geteuid() in (0, pwd.getpwnam(USER).pw_uid):
            home = os.environ["DISCPUB_HOME"] = str(HOME)
        else:
            print(
                "Note: this is your own home folder. Use sudo for the service's.", file=sys.stderr
            )
    if not (home and os.geteuid() == 0 and is_the_services(home)):
        os.execv(sys.executable, [*PRODUCT, *arguments])
    # The audit record names the person.
    os.environ.update(HOME=str(HOME), LOGNAME=os.environ.get("SUDO_USER", "root"))
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_MEMLOCK, (resource.RLIM_INFINITY,) * 2)
    files = [at for at in places[1:] if arguments[at] != "-"]
    if needs_home and command in ("backup", "restore") and len(files) == 1:
        with_file(command, arguments, files[0])
    else:
        os.execv(AS_SERVICE[0], [*AS_SERVICE, *PRODUCT, *arguments])


if __name__ == "__main__":
    main(sys.argv[1:])
