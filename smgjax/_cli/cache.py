"""``smgjax cache``: show or clear the compiled programs that are kept on disk."""

import argparse

from smgjax._cli import output
from smgjax._host import cache


def register(commands: argparse._SubParsersAction) -> None:
    """Add this command's parser."""
    parser = commands.add_parser(
        "cache",
        help="show or clear the compiled programs kept on disk",
        description="Show or clear the compiled programs kept on disk. "
        f"{cache.VARIABLE} names another folder for them, or 0 for none.",
    )
    parser.add_argument("action", nargs="?", choices=("show", "clear"), default="show")
    parser.add_argument("--clear", action="store_true", help="the same as the action clear")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Print the folder and what it holds."""
    if (folder := cache.location()) is None:
        why = f"{cache.VARIABLE} is 0, or there is no home folder"
        return output.print_facts({"folder": f"none: {why}"})
    facts: dict[str, object] = {"folder": folder}
    if args.clear or args.action == "clear":
        facts["removed"] = f"{len(cache.entries(folder)):,} programs"
        cache.shrink(folder, 0)
    sizes = [status.st_size for status in cache.entries(folder).values()]
    facts["programs"] = len(sizes)
    facts["size"] = f"{sum(sizes) / 2**20:.1f} MB, of at most {cache.MOST_BYTES // 2**20} MB"
    if folder.exists() and (fault := cache.fault(folder)):
        facts["not used"] = fault
    output.print_facts(facts)
