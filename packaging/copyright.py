"""Prints the package's copyright file, from what the libraries in a folder say of themselves."""

import re
import sys
from importlib.metadata import distributions

OURS = "medical-disc-publisher"
LICENCE_FILE = re.compile(r"licen[sc]e|copying|notice|patents", re.IGNORECASE)
CODE = (".py", ".pyc", ".so")


def licence(metadata):
    """Some put the whole text where the name belongs."""
    named = metadata.get("License-Expression") or metadata.get("License") or ""
    if named and "\n" not in named:
        return named
    classes = (each for each in metadata.get_all("Classifier", []) if each.startswith("License ::"))
    return ", ".join(each.rpartition(":: ")[2] for each in classes)


def main(folder, installed_at):
    print("discpub carries the Python libraries below, each under its own licence. Their copyright")
    print("notices and licence texts, and those of the code that they include, are installed under")
    print(f"{installed_at}.")
    print("Debian has the texts of common licences in /usr/share/common-licenses.")
    for each in sorted(distributions(path=[folder]), key=lambda each: each.name.lower()):
        files = [f for f in each.files if LICENCE_FILE.search(str(f)) and f.suffix not in CODE]
        name = licence(each.metadata)
        if each.name == OURS and not (name or files):
            print(f"\n{each.name} {each.version} (discpub itself): its sources state no licence.")
            continue
        if not files:
            sys.exit(f"{each.name} comes without its licence text, so it cannot be packaged.")
        print(f"\n{each.name} {each.version}: {name or 'see its files'}")
        print(*(f"    {file}" for file in sorted(files)), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
