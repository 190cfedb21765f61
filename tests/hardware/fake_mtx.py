"""Stands in for mtx. The changer is a folder: slot N is the file N, and the drive is `drive`."""

import os
import sys

SLOTS, MAIL = 6, 6


def status():
    print(f"  Storage Changer /dev/changer:1 Drives, {SLOTS} Slots ( 1 Import/Export )")
    full = os.path.exists("drive")
    print(
        "Data Transfer Element 0:" + ("Full (Unknown Storage Element Loaded)" if full else "Empty")
    )
    for slot in range(1, SLOTS + 1):
        state = "Full " if os.path.exists(str(slot)) else "Empty"
        print(f"      Storage Element {slot}{' IMPORT/EXPORT' * (slot == MAIL)}:{state}")


def move(source, target):
    if not os.path.exists(source) or os.path.exists(target) or os.path.exists(f"jam-{target}"):
        sys.exit("MOVE MEDIUM from Element Address 1 to 1024 Failed")
    os.rename(source, target)
    with open("moves", "a") as log:
        print(source, target, file=log)


if __name__ == "__main__":
    _, _, changer, command, *arguments = sys.argv
    if not os.path.isdir(changer):
        sys.exit(f"cannot open SCSI device '{changer}' - No such file or directory")
    os.chdir(changer)
    if command == "status":
        status()
    elif command == "load":
        move(arguments[0], "drive")
    else:
        move("drive", arguments[0])
