import pytest
from pydantic import BaseModel

from edge_agent.app.loading import load_settings
from edge_agent.app.settings import Settings
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.model.errors import InputError
from tests.support.data import ROOT

FILE = 'name = "küche"\n[hours]\nconfidence = 0.9\nleast_minutes = 60\n[broker]\nurl = "mqtt://a"\nusername = "u"\n'


def test_file_then_environment_then_set_then_flags(write, monkeypatch):
    monkeypatch.setenv("EDGE_AGENT_HOURS__CONFIDENCE", "0.8")
    monkeypatch.setenv("EDGE_AGENT_HOURS__LEAST_MINUTES", "70")
    monkeypatch.setenv("EDGE_AGENT_BROKER__PASSWORD", "0123")
    settings = load_settings(write(FILE), ["hours.least_minutes=80", "broker.url=mqtt://b"], {"broker.url": "mqtt://c"})
    assert (settings.name, settings.hours.confidence, settings.hours.least_minutes) == ("küche", 0.8, 80)
    assert (settings.broker.url, settings.broker.password.get_secret_value()) == ("mqtt://c", "0123")
    assert "0123" not in repr(settings)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_files_as_windows_saves_them(write, encoding, line_end):
    assert load_settings(write(FILE.replace("\n", line_end).encode(encoding))).name == "küche"


def test_sources_from_the_environment_and_flags(monkeypatch):
    monkeypatch.setenv("EDGE_AGENT_SOURCES", '[{"preset": "tasmota", "topic": "tele/a/SENSOR"}]')
    first, second = load_settings(sources=["generic:a/+/b?key=x.y&unit=kW&sign=-1"]).sources
    assert (first.topic, second.topic, second.key, second.unit, second.sign) == (
        "tele/a/SENSOR",
        "a/+/b",
        ("x", "y"),
        "kW",
        -1,
    )


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("[hours]\nconfidense = 0.9", "hours.confidense: no such setting"),
        ("[hours]\nconfidence = 9", "hours.confidence"),
        ("a = 1\nb = = 2", "line 2"),
        ('name = "a/b"', "name"),
        ('[[sources]]\npreset = "tosmata"\ntopic = "a"', "sources.0.preset.*tasmota"),
        ('[[sources]]\ntopic = "a#"', "sources.0.topic"),
        ('[broker]\nurl = "http://u:secret@h"', "broker.url"),
        ('[http]\nlisten = "nowhere"', "http.listen"),
    ],
)
def test_a_bad_file_names_the_key_or_line(write, content, named):
    with pytest.raises(InputError, match=named) as caught:
        load_settings(write(content))
    assert "secret" not in str(caught.value)


def test_an_unknown_variable_is_named(monkeypatch):
    monkeypatch.setenv("EDGE_AGENT_BROKER_URL", "mqtt://a")
    with pytest.raises(InputError, match="EDGE_AGENT_BROKER_URL"):
        load_settings()


def test_the_examples_are_valid():
    examples = sorted((ROOT / "configs").glob("*.toml"))
    assert len([load_settings(path) for path in examples]) >= 4


def keys_of(model, prefix=""):
    for name, field in model.model_fields.items():
        is_section = isinstance(field.default, BaseModel)
        yield from keys_of(type(field.default), f"{prefix}{name}.") if is_section else [prefix + name]


@pytest.mark.parametrize(("model", "page"), [(Settings, "settings.md"), (SourceSettings, "gateways.md")])
def test_every_setting_is_documented(model, page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    assert [key for key in keys_of(model) if f"`{key}`" not in text] == []
