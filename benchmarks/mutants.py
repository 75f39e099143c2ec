"""A seeded sample of cosmic-ray's mutants, as JSON. It runs in cosmic-ray's own venv: SEED COUNT FILE..."""

import ast
import json
import random
import sys
from pathlib import Path

from cosmic_ray.ast import ast_nodes, get_ast_from_path
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator, operator_names


def annotations(text):
    """Where they start and end. They are never evaluated, so no test could notice a change in one."""
    parts = (
        getattr(node, key, None) for node in ast.walk(ast.parse(text)) for key in ("annotation", "returns")
    )
    return [
        ((each.lineno, each.col_offset), (each.end_lineno, each.end_col_offset)) for each in parts if each
    ]


def every_mutant(path):
    nodes, skipped = list(ast_nodes(get_ast_from_path(path))), annotations(path.read_text())
    for name in sorted(operator_names()):
        if not get_operator(name).arguments():
            operator = get_operator(name)()
            places = (start for node in nodes for start, _ in operator.mutation_positions(node))
            for occurrence, start in enumerate(places):
                if not any(first <= start < last for first, last in skipped):
                    yield str(path), start[0], name, occurrence


def main(seed, count, *files):
    population, chosen = [each for file in files for each in every_mutant(Path(file))], []
    random.Random(int(seed)).shuffle(population)
    for file, line, name, occurrence in population:
        code = mutate_code(Path(file).read_text(), get_operator(name)(), occurrence)
        try:
            compile(code, file, "exec")
        except SyntaxError:
            continue
        chosen.append({"file": file, "line": line, "operator": name.split("/")[1], "code": code})
        if len(chosen) == int(count):
            break
    json.dump({"population": len(population), "mutants": chosen}, sys.stdout)


if __name__ == "__main__":
    main(*sys.argv[1:])
