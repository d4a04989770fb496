"""TLS towards the broker."""

import ssl

from dispatcher.config.service import MqttSection
from forecasts.errors import InputError


def tls_context(mqtt: MqttSection) -> ssl.SSLContext | None:
    """A context that checks the broker's chain and name, or `None` for a plain connection."""
    if not mqtt.tls:
        return None
    for key in ("ca_file", "cert_file", "key_file"):
        path = getattr(mqtt, key)
        try:
            if path:
                path.open("rb").close()
        except OSError as error:
            raise InputError(f"mqtt.{key}: cannot read {path} ({error.strerror}). Fix its path or owner.") from None
    # Not create_default_context: from Python 3.13 that refuses the home-made authorities that most brokers use.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if mqtt.ca_file:
            context.load_verify_locations(mqtt.ca_file)
        else:
            context.load_default_certs()
    except OSError:
        raise InputError(
            f"mqtt.ca_file: {mqtt.ca_file} holds no certificate. Give the PEM file of the broker's authority."
        ) from None
    if mqtt.cert_file:
        try:
            # Without a password OpenSSL would prompt for one, and hang a service.
            context.load_cert_chain(mqtt.cert_file, mqtt.key_file, password="")
        except OSError:
            raise InputError(
                f"mqtt.cert_file and mqtt.key_file: {mqtt.cert_file} and {mqtt.key_file or 'the key inside it'} are "
                "not a certificate and its key. Give both as PEM, the key without a passphrase."
            ) from None
    return context
