"""What import-linter cannot see, and what the steps declare."""

import ast
from pathlib import Path
from typing import Annotated

import pytest

import crowdia
from crowdia.config.sections import Kernel
from crowdia.engine.keys import digest
from crowdia.engine.steps import ForEach, Step, flattened
from crowdia.pipeline.request import Request, Storage
from crowdia.pipeline.steps import STEPS
from crowdia.products.frames import Verdicts
from crowdia.settings import ADDED

PACKAGE = Path(crowdia.__file__).parent
ALL = flattened(STEPS)


def imports():
    """The file, the module and the name of each import in the package."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name, None) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path, node.module, alias.name) for alias in node.names)


def test_the_package_takes_only_the_core_from_its_own_root():
    assert {name for _, module, name in imports() if module == "crowdia"} == {"_core"}


def test_the_records_that_the_core_makes_do_not_import_it():
    users = {path.name for path, _, name in imports() if name == "_core" and path.parent == PACKAGE}
    assert users.isdisjoint({"records.py", "errors.py"})


def test_every_input_is_the_output_of_an_earlier_step():
    def check(steps, known):
        for step in steps:
            if isinstance(step, ForEach):
                check(step.steps, known | {step.kind})
            else:
                assert set(step.inputs) <= known, step.name
            known = known | {step.output}

    check(STEPS, {Request, Storage, Verdicts, crowdia.Config})
    assert len({step.name for step in ALL}) == len(ALL)


def test_every_setting_is_declared_by_a_step():
    names = {f"{name}.{key}" for name, section in crowdia.Config() for key, _ in section}
    unread = {name for name in names if not any(step.reads(name) for step in ALL)}
    # The steps get the first two as `Storage`, and the last is only for `crowdia stack`.
    assert unread == {"output.keep", "output.compress", "stack.reject"}


def key_of(step, config, versions=None, **inputs):
    settings = step.setting_parts(crowdia.load_config(config))
    return digest(**step.key_parts(settings, inputs, versions))


def test_a_key_follows_the_version_the_declared_settings_and_the_inputs():
    step = Step(dict, 1, ("kernel", "photometry.psf"), except_for=("kernel.tile",))
    usual = key_of(step, {}, frame="a")
    assert key_of(step, {"kernel.tile": 32, "photometry.depth_frames": 0}, frame="a") == usual
    others = [
        key_of(step, {}, frame="b"),
        key_of(step, {"kernel.reject": 4}, frame="a"),
        key_of(step, {"photometry.psf": "moffat"}, frame="a"),
        key_of(step, {}, {"dict": 2}, frame="a"),
    ]
    assert len({usual, *others}) == 5


def test_a_setting_that_is_added_changes_keys_only_when_it_is_used():
    class Later(Kernel):
        basis: Annotated[str, ADDED] = "gaussian"

    def parts(kernel):
        return Step(dict, 1, ("kernel",)).setting_parts(crowdia.Config(kernel=kernel))

    assert parts(Later()) == parts(Kernel()) != parts(Later(basis="delta"))


def test_a_step_cannot_read_a_setting_that_it_has_not_declared():
    config = crowdia.load_config({"kernel.reject": 4})
    visible = Step(dict, 1, ("kernel.reject", "flat")).visible(config)
    assert (visible.kernel.reject, visible.flat) == (4, config.flat)
    for read in (lambda: visible.kernel.radius, lambda: visible.detection):
        with pytest.raises(AttributeError):
            read()
    assert config.kernel.radius is None
