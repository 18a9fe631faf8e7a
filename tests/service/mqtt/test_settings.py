import pytest

from fieldcast.stream.config.load import load_config
from fieldcast.stream.config.mqtt import Address, MqttSettings
from fieldcast.stream.model.errors import BadInput


def test_addresses_have_the_usual_ports():
    urls = ["mqtt://broker", "mqtts://desk@broker/", "mqtt://[::1]:1884"]
    assert MqttSettings(url=urls).addresses == [
        Address("broker", 1883),
        Address("broker", 8883, tls=True, username="desk"),
        Address("::1", 1884),
    ]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ('url = "broker:1883"', "mqtt.url: .* mqtt://host:port"),
        ('url = "mqtt://broker:99999"', "mqtt.url: .* mqtt://host:port"),
        ("url = []", "mqtt.url: give an address"),
        ('url = "mqtt://desk:hunter2@broker"', "set FIELDCAST_MQTT_PASSWORD"),
        ('url = "mqtt://desk:hun/ter2@broker"', "mqtt.url"),
        ('password = "hunter2"', "mqtt.password: unknown key"),
        ('listen = "1883"', "mqtt.listen: give host:port"),
        ('url = "mqtt://broker"\nlisten = "127.0.0.1:1"', "url for your own broker or listen"),
        ('url = "mqtt://broker"\nca_file = "ca.crt"', "mqtts://"),
        ('url = "mqtts://broker"\nkey_file = "our.key"', "key_file needs cert_file"),
        ('password_file = "secret"', "password_file needs username"),
    ],
)
def test_a_mistake_is_named_and_a_password_is_not_repeated(tmp_path, table, cause):
    path = tmp_path / "fieldcast.toml"
    path.write_text(f"[mqtt]\n{table}\n[areas.city]\n")
    with pytest.raises(BadInput, match=cause) as refusal:
        load_config(path)
    assert "ter2" not in str(refusal.value)
