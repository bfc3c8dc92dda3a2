"""The `cmo` command. This module only describes the arguments, so that `--help` need not wait for any library."""

import argparse
import io
import os
import re
import sys
from importlib import import_module

_EXAMPLES = """\
examples:
  cmo solve --minimize "x^2 + y^2" --subject-to "x + y = 1"
  cmo solve examples/curve_fit.json --plot fit.png
  cmo solve model.yaml --data measurements.xlsx --statistics least_squares --save answer.xlsx
  cmo solve model.nl --url localhost:8000

exit status: 0 if the outcome is optimal, 1 for any other outcome, 2 for a fault in the input, 3 if the server fails
"""


class _Once(argparse.Action):
    """Refuses a second value, which would silently replace the first."""

    def __call__(self, parser: argparse.ArgumentParser, options: object, value: object, flag: object = None) -> None:
        if getattr(options, self.dest) is not None:
            parser.error(f"{flag} may be given only once")
        setattr(options, self.dest, value)


def _seconds(age: str) -> float:
    """A unit is required, so that 7 meant as days cannot delete all but the last seconds."""
    if not (found := re.fullmatch(r"(\d+\.?\d*)([smhd])", "0s" if age == "0" else age)):
        raise argparse.ArgumentTypeError("give a number and one of s, m, h and d, as in 3d")
    return float(found[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86_400}[found[2]]


def _add_inputs(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help="a request in JSON or YAML, - for standard input, or AMPL's .nl")
    add("--minimize", metavar="EXPRESSION", action=_Once, type=_text, help="the objective to make small")
    add("--maximize", metavar="EXPRESSION", action=_Once, type=_text, help="the objective to make large")
    add("--subject-to", metavar="CONSTRAINT", action="append", type=_text, default=[], help="may be repeated")
    add("--method", choices=["auto", "pi", "pdgd", "fl"], help="default: the file's, or auto")
    add(
        "--data",
        metavar="FILE",
        action="append",
        default=[],
        help="CSV or .xlsx with sets and parameters; may be repeated",
    )
    add("--sheet", type=_text, action="append", default=[], help="read only this sheet; may be repeated")
    add("--decimal", choices=["point", "comma"], help="the data's decimal sign, where it is unclear")
    add("--encoding", help="the data's encoding; default: UTF-8, UTF-16 or Windows-1252")
    add("--global", dest="search", action="store_const", const="global", help="seek the best point anywhere")
    add("--solutions", metavar="COUNT", type=int, help="list up to so many solutions")
    add("--time-limit", metavar="SECONDS", type=float, help="for the solve")
    add(
        "--statistics",
        choices=["least_squares", "chi_squared", "likelihood"],
        help="add standard errors and 95%% intervals",
    )
    add("--sensitivity", metavar="PARAMETER", action="append", type=_text, help="add the answer's derivatives in it")
    add("--output", metavar="NAME=EXPRESSION", action="append", type=_text, help="add its value at the answer")
    add("--name", type=_text, help="labels the job on a server")
    add("--deadline", metavar="SECONDS", type=float, help="the longest it may take, the wait in a queue included")


def _text(argument: str) -> str:
    """Under an ASCII locale, the bytes of an accent arrive undecoded."""
    return argument.encode("utf-8", "surrogateescape").decode("utf-8", "replace")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cmo",
        description="Constrained nonlinear optimization by feedback control of Lagrange multipliers.",
        epilog="AMPL and Pyomo call it as: cmo STUB -AMPL [key=value ...]",
    )
    parser.add_argument("-v", "--version", action="store_true", help="print the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # or every new flag could break somebody's abbreviation
        )

    solve = command("solve", "solve a problem, here or on a server", _EXAMPLES)
    for each in (solve, command("convert", "print the request that `solve` would make of its input, as JSON")):
        _add_inputs(each)
    solve.add_argument("--plot", metavar="FILE.png", help="draw the convergence and, with --data, the fit")
    solve.add_argument(
        "--verbose", action="store_true", help="print the rewrites, steps and verdicts to standard error"
    )

    serve = command("serve", "run the API, the workers and, unless a URL is given, an embedded Redis")
    serve.add_argument("--host", help="address to listen on (CMO_HOST; default 127.0.0.1)")
    serve.add_argument("--port", type=int, help="0 takes a free one (CMO_PORT; default 8000)")
    serve.add_argument(
        "--workers", type=int, help="0 runs the API alone (CMO_WORKERS; default: a core each, at most 4)"
    )
    serve.add_argument("--data-dir", help="the embedded server's files (CMO_DATA_DIR; default ~/.local/share/cmo)")
    serve.add_argument(
        "--allow-unauthenticated",
        action="store_true",
        default=None,
        help="listen beyond loopback without API keys (CMO_ALLOW_UNAUTHENTICATED)",
    )
    worker = command("worker", "run one more worker, on any machine")
    for each in (serve, worker):
        each.add_argument("--redis-url", help="the Redis server that holds the jobs (CMO_REDIS_URL)")

    jobs = command("jobs", "list a server's jobs, newest first, or delete old ones")
    statuses = ["queued", "running", "finished", "failed", "cancelled"]
    jobs.add_argument("--status", choices=statuses, action="append", help="only these; may be repeated")
    jobs.add_argument("--name", action=_Once, type=_text, help="only jobs of this name; 'plan-*' matches by prefix")
    jobs.add_argument("--limit", type=int, default=20, help="most jobs to list (default 20)")
    jobs.add_argument(
        "--delete-older-than",
        metavar="AGE",
        type=_seconds,
        help="delete the jobs that ended this long ago: 90m, 12h, 3d",
    )
    status, cancel = command("status", "show a job and its result"), command("cancel", "stop a job")
    for each in (status, cancel):
        each.add_argument("id", metavar="ID", help="the job's id")
    for each in (solve, status):
        each.add_argument("--save", metavar="FILE", help="write the answer as tables, to .xlsx or .csv")
    for each in (solve, jobs, status, cancel):
        default = "none, solve here" if each is solve else "CMO_URL, or http://127.0.0.1:8000"
        each.add_argument("--url", help=f"the server (default: {default})")
        each.add_argument("--api-key", help="its key; CMO_API_KEY keeps it out of the process list")
        each.add_argument("--json", action="store_true", help="print JSON alone")
    return parser


def _joined(arguments: list[str]) -> list[str]:
    """`--minimize -x` as `--minimize=-x`, since argparse would take the expression for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined and joined[-1] in ("--minimize", "--maximize", "--subject-to") and not argument.startswith("--"):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    arguments = sys.argv[1:] if arguments is None else arguments
    if arguments[1:2] == ["-AMPL"]:
        options = argparse.Namespace(version=False, command="ampl", file=arguments[0], settings=arguments[2:])
    else:
        options = parser.parse_args(_joined(arguments))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if options.version:
        print("cmo", import_module("importlib.metadata").version("cmo"))
        return 0
    if options.command is None:
        parser.print_help()
        return 2
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # the matrices are small, and threads only get in each other's way
    module = "hosting" if options.command in ("serve", "worker") else "commands"
    try:
        status = int(import_module(f"service.cli.{module}").run(options))
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
