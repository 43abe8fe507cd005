"""Every name, argument and config key of each release keeps working. write_interface.py makes the lists."""

import json
from functools import cache
from pathlib import Path

import pytest
from write_interface import arguments, dotted_keys, find, scenario_keys

from fwi_torch.app.configuration import compose_config

RELEASES = {path.parent.name: json.loads(path.read_bytes()) for path in sorted(Path(__file__).parent.glob("*/*.json"))}


def released(part):
    return [(release, name) for release, interface in RELEASES.items() for name in interface[part]]


def by_position(words):
    return [word.rstrip("=") for word in words[: words.index("*") if "*" in words else None]]


@cache
def keys_of(words):
    command, *choice = words.split()
    return set(dotted_keys(compose_config(command, choice)))


@pytest.mark.parametrize(("release", "path"), released("names"))
def test_a_name_takes_every_call_that_it_took(release, path):
    old, new = RELEASES[release]["names"][path], arguments(find(path))
    assert by_position(new)[: len(by_position(old))] == by_position(old)
    for word in set(old) - {"*"}:
        assert word in new or f"{word}=" in new
    assert {word for word in new if not word.endswith("=")} <= {*old, "*"}, "a new argument needs a default"


@pytest.mark.parametrize(("release", "words"), released("keys"))
def test_a_command_keeps_its_choices_and_keys(release, words):
    assert set(RELEASES[release]["keys"][words]) <= keys_of(words)


@pytest.mark.parametrize("release", RELEASES)
def test_a_scenario_keeps_its_keys(release):
    assert set(RELEASES[release]["scenario"]) <= set(scenario_keys())
