"""Paper and adhesive labels for plain drives, printed through CUPS."""

import os
import subprocess
from collections.abc import Sequence
from pathlib import Path

from hardware._errors import HardwareError

#: What lp says, in the C locale, and what to do about it.
_REMEDIES = (
    # lp says this too when the scheduler is down.
    ("does not exist", "Check that CUPS runs (`lpstat -r`) and that `lpstat -e` lists the name."),
    ("no default", "Set the printer to one of the names that `lpstat -e` lists."),
    ("not accepting", "Let the queue take jobs again with `cupsaccept`."),
    ("scheduler", "Start CUPS: `systemctl start cups`."),
    ("connect", "Start CUPS: `systemctl start cups`."),
    ("bad file descriptor", "Start CUPS: `systemctl start cups`."),
    ("forbidden", "Allow this user to print there: `lpadmin -p PRINTER -u allow:USER`."),
    ("not allowed", "Allow this user to print there: `lpadmin -p PRINTER -u allow:USER`."),
)
_LOOK = "Look at the queue with `lpstat -t`, then print the label again."


def print_label(
    pdf: Path, printer: str, options: Sequence[str] = (), *, timeout: float = 60
) -> None:
    """Queue a label. Returning means that CUPS took the job, not that paper came out.

    Each of `options` is a CUPS option such as "media=Disc"; an empty `printer` is the default one.
    """
    if not pdf.is_file():
        raise HardwareError(f"The label {pdf} is not there to print. Make the label again.")
    command = ["lp", *(["-d", printer] if printer else []), "-t", "Disc label"]
    # A label scaled to fill the paper would not fit the disc. A later option overrides this one.
    for option in ("print-scaling=none", *options):
        command += ["-o", option]
    where = f"printer {printer!r}" if printer else "the default printer"
    try:
        done = subprocess.run(
            [*command, "--", str(pdf.absolute())],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=timeout,
            env={**os.environ, "LC_ALL": "C"},
        )
    except FileNotFoundError:
        raise HardwareError(
            "Labels are printed with `lp`, which is not installed. Install the package cups-client."
        ) from None
    except subprocess.TimeoutExpired:
        raise HardwareError(
            f"CUPS did not take the label for {where} within {timeout:g} s. {_LOOK}"
        ) from None
    except (OSError, ValueError) as error:
        raise HardwareError(
            f"`lp` could not be run: {error}. Check the printer's settings and cups-client."
        ) from None
    if done.returncode:
        said = " ".join(done.stderr.split())[:300] or f"lp ended with status {done.returncode}"
        remedy = next((remedy for sign, remedy in _REMEDIES if sign in said.lower()), _LOOK)
        raise HardwareError(f"CUPS refused the label for {where}: {said.rstrip('.')}. {remedy}")
