"""Measure, and write the results into the manual's benchmark page."""

import argparse
import re
import sys
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "reference" / "benchmarks.md"

# Each section's module and function, and whether it reads the folder of instances.
SECTIONS = {
    "first-run": ("first_run", "run", False),
    "paper": ("paper", "run", False),
    "sampler": ("sampler", "run", False),
    "qaoa": ("qaoa", "run", False),
    "qaoa-one-hot": ("qaoa", "one_hot", False),
    "qaoa-noise": ("qaoa", "with_noise", False),
    "vqe": ("vqe", "run", False),
    "batches": ("batches", "run", False),
    "models": ("models", "run", True),
    "families": ("families", "run", False),
    "public": ("public", "run", True),
    "autocorrelation": ("autocorrelation", "run", False),
    "local": ("local_solvers", "run", True),
    "costing": ("costing", "run", False),
    "kept": ("kept_rows", "run", False),
    "kept-device": ("kept_rows", "on_a_device", False),
    "hardware": ("hardware", "run", False),
    "rules": ("rules", "targets", False),
    "night": ("rules", "night", False),
    "stress": ("rules", "stress", False),
    "cluster": ("rules", "cluster", False),
    "unlimited": ("rules", "unlimited", False),
    "ubin": ("large", "ubin", True),
    "curve": ("curve", "run", False),
    "growth": ("large", "growth", False),
    "reading": ("reading", "run", False),
    "exports": ("reading", "exports", False),
    "workers": ("large", "workers", False),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances", nargs="?", type=Path, help="laid out as the page describes")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, help="the sections to measure")
    arguments = parser.parse_args()
    sys.path.append(str(ROOT / "tests"))
    for name in arguments.only or SECTIONS:
        module, function, needs_instances = SECTIONS[name]
        if needs_instances and arguments.instances is None:
            print(f"{name}: skipped, as it needs the folder of instances", file=sys.stderr)
            continue
        text = getattr(import_module(module), function)(*[arguments.instances] * needs_instances)
        print(text, end="\n\n", flush=True)
        _replace(name, text)


def _replace(name: str, text: str) -> None:
    pattern = rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
    page = PAGE.read_text(encoding="utf-8")
    page = re.sub(pattern, lambda _: f"\n{text.strip()}\n\n", page, count=1, flags=re.DOTALL)
    PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
