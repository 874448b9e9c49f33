"""Loading settings from a file, the environment, `--set` and flags, and the example settings files."""

from operator import attrgetter
from pathlib import Path

import pytest
from pydantic import BaseModel

from edge_agent.app.loading import load_settings
from edge_agent.app.settings import Settings
from edge_agent.formats.gateways.settings import SourceSettings
from edge_agent.model.errors import InputError
from tests.support.data import ROOT

SETTINGS_FILE = """\
name = "küche"
[hours]
confidence = 0.9
least_minutes = 60
[broker]
url = "mqtt://a"
username = "u"
"""


def test_flags_override_set_which_overrides_the_environment_which_overrides_the_file(write, monkeypatch):
    monkeypatch.setenv("EDGE_AGENT_HOURS__CONFIDENCE", "0.8")
    monkeypatch.setenv("EDGE_AGENT_HOURS__LEAST_MINUTES", "70")
    setting_overrides = ["hours.least_minutes=80", "broker.url=mqtt://b"]
    settings = load_settings(write(SETTINGS_FILE), setting_overrides, {"broker.url": "mqtt://c"})
    assert settings.name == "küche"
    assert settings.hours.confidence == 0.8
    assert settings.hours.least_minutes == 80
    assert settings.broker.url == "mqtt://c"


@pytest.mark.parametrize("password", ["0123", "1e3", "null", '"quoted"'])
def test_a_password_is_taken_as_typed_and_never_shown(monkeypatch, password):
    monkeypatch.setenv("EDGE_AGENT_BROKER__PASSWORD", password)
    settings = load_settings(setting_overrides=["broker.username=u"])
    assert settings.broker.password.get_secret_value() == password
    assert password not in repr(settings)


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("home_assistant.discovery_prefix", "2024", "2024"),
        ("home_assistant.status_topic", "true", "true"),
        ("name", "1.50", "1.50"),
        ("name", "null", "null"),
        ("state", "2024", Path("2024")),
        ("home_assistant.token_file", "7", Path("7")),
        ("broker.protocol", "5", "5"),
        ("timezone", '"Europe/Berlin"', "Europe/Berlin"),
        ("http.listen", "null", None),
        ("broker.keepalive_s", "45", 45),
        ("waveform.polarity", "-1", -1),
        ("topics.only_meters", '["1", "2"]', ("1", "2")),
    ],
)
def test_a_value_is_read_according_to_the_type_of_its_setting(monkeypatch, key, text, expected):
    setting = attrgetter(key)
    assert setting(load_settings(setting_overrides=[f"{key}={text}"])) == expected
    monkeypatch.setenv("EDGE_AGENT_" + key.upper().replace(".", "__"), text)
    assert setting(load_settings()) == expected


def test_settings_for_one_meter_are_read_according_to_their_types():
    settings = load_settings(
        setting_overrides=["meters.name.appliances.a1=3000", "meters.name.waveform.polarity=[1, -1]"]
    )
    assert settings.meters["name"].appliances == {"a1": "3000"}
    assert settings.meters["name"].waveform.polarity == (1, -1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_file_may_have_any_common_encoding_and_line_ending(write, encoding, line_end):
    content = SETTINGS_FILE.replace("\n", line_end).encode(encoding)
    assert load_settings(write(content)).name == "küche"


def test_the_source_flag_adds_to_the_sources_from_the_environment(monkeypatch):
    monkeypatch.setenv("EDGE_AGENT_SOURCES", '[{"preset": "tasmota", "topic": "tele/a/SENSOR"}]')
    from_environment, from_flag = load_settings(sources=["generic:a/+/b?key=x.y&unit=kW&sign=-1"]).sources
    assert from_environment.topic == "tele/a/SENSOR"
    assert from_flag.topic == "a/+/b"
    assert from_flag.key == ("x", "y")
    assert from_flag.unit == "kW"
    assert from_flag.sign == -1


@pytest.mark.parametrize(
    ("content", "expected_error"),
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
def test_an_error_in_a_file_names_the_key_or_line_and_no_secret(write, content, expected_error):
    with pytest.raises(InputError, match=expected_error) as caught:
        load_settings(write(content))
    assert "secret" not in str(caught.value)


def test_an_unknown_variable_is_named(monkeypatch):
    monkeypatch.setenv("EDGE_AGENT_BROKER_URL", "mqtt://a")
    with pytest.raises(InputError, match="EDGE_AGENT_BROKER_URL"):
        load_settings()


def test_the_example_files_are_valid_and_name_no_appliance():
    """Appliance ids differ from home to home, so a name in a copied example would label the wrong appliance."""
    examples = sorted((ROOT / "configs").glob("*.toml"))
    assert len(examples) >= 4
    for path in examples:
        for meter in load_settings(path).meters.values():
            assert meter.appliances == {}


def dotted_keys(model, prefix=""):
    """Yield the key of every setting in a model and its sections."""
    for name, field in model.model_fields.items():
        if isinstance(field.default, BaseModel):
            yield from dotted_keys(type(field.default), f"{prefix}{name}.")
        else:
            yield prefix + name


@pytest.mark.parametrize(("model", "page"), [(Settings, "settings.md"), (SourceSettings, "gateways.md")])
def test_every_setting_is_documented(model, page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    undocumented = [key for key in dotted_keys(model) if f"`{key}`" not in text]
    assert undocumented == []
