"""[mqtt]: the broker, and what is published to it."""

import os
import ssl
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from bmsd.errors import InputError, SecretError

from .base import FilePath, Model, matching, refuse
from .files import read_text

Host = Annotated[
    str, matching(r"([\w:%-]{1,63}\.){0,16}[\w:%-]{1,63}\.?", "should be a name or an address, and no more")
]
Prefix = Annotated[
    str, matching(r"([\w-]{1,32}/){0,7}[\w-]{1,32}", "may hold letters, digits, _, - and inner /")
]
Variable = Annotated[str, matching(r"[A-Za-z_]\w*", "should name an environment variable")]
PASSWORD_VARIABLE = "BMSD_MQTT_PASSWORD"


def _unreadable(what: str, path: Path | None, error: BaseException | None) -> SecretError:
    if isinstance(error, PermissionError):
        cure = "Use sudo. For the service, `chown root:bmsd` and `chmod 640` it."
        return SecretError(f"{what}. {cure}", path, is_forbidden=True)
    return SecretError(what, path)


class TlsSettings(Model):
    ca_file: FilePath | None = Field(
        None, description="The CA that signed the broker's certificate. By default, the system's CAs."
    )
    cert_file: FilePath | None = Field(None, description="A client certificate, in PEM.")
    key_file: FilePath | None = Field(
        None, description="The client certificate's key, unless `cert_file` holds it."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.key_file and not self.cert_file:
            raise refuse("key_file", "is of no use without cert_file. Add that.")
        return self

    def context(self) -> ssl.SSLContext:
        what = f"mqtt.tls.ca_file: {self.ca_file}"
        path = self.ca_file
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.ca_file:  # Python 3.13 would refuse most home-made CAs, for lack of optional extensions
                context.verify_flags &= ~ssl.VERIFY_X509_STRICT
            if self.cert_file:
                what = f"mqtt.tls.cert_file: {self.cert_file} with key {self.key_file or self.cert_file}"
                path = self.key_file or self.cert_file
                context.load_cert_chain(self.cert_file, self.key_file, password="")  # never prompt
        except ssl.SSLError:
            raise InputError(
                f"{what}: should be unencrypted PEM, and a key should match its certificate"
            ) from None
        except OSError as error:
            raise _unreadable(f"{what}: cannot be read: {error.strerror}", path, error) from None
        return context


class MqttSettings(Model):
    enabled: bool = Field(True, description="Set to false to run bmsd without a broker.")
    host: Host = Field("localhost", description="The broker's name or address.")
    port: int | None = Field(
        None, ge=1, le=65535, description="The broker's port. By default 1883, or 8883 with TLS."
    )
    username: str | None = Field(None, min_length=1, max_length=256, description="The name to log in with.")
    password_file: FilePath | None = Field(None, description="A file whose first line is the password.")
    password_env: Variable | None = Field(
        None,
        description="An environment variable that holds the password, in place of `password_file`. "
        "By default `BMSD_MQTT_PASSWORD`, if it is set.",
    )
    tls: TlsSettings | None = Field(None, description="Adding this table turns TLS on.")
    topic_prefix: Prefix = Field("bmsd", description="The part of every topic before `/<pack>/`.")
    publish_interval_s: float = Field(
        0,
        ge=0,
        le=3600,
        description="The minimum time between state messages; 0 sends every sample. "
        "An event also sends a state.",
    )
    plain_topics: bool = Field(False, description="Also publish each value on a topic of its own.")
    commands: bool = Field(
        False, description="Accept commands on `<prefix>/<pack>/command`. Set up broker ACLs first."
    )
    home_assistant: bool = Field(True, description="Announce each pack to Home Assistant.")
    discovery_prefix: Prefix = Field("homeassistant", description="Home Assistant's discovery prefix.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.host.count(":") == 1:
            raise refuse("host", "should be the name alone. Give the port as `port`.")
        if self.password_file and self.password_env:
            raise refuse("password_env", "there can be one password only. Drop this or password_file.")
        if (self.password_file or self.password_env) and not self.username:
            raise refuse("username", "is missing, and a password is of no use without it. Add it.")
        return self

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port or (8883 if self.tls else 1883)

    def credentials(self) -> tuple[str | None, ssl.SSLContext | None]:
        """The password and the TLS context. They are read afresh each time, so that they can be renewed."""
        return self.password(), self.tls.context() if self.tls else None

    def password(self) -> str | None:
        if self.password_file:
            try:
                return read_text(self.password_file).partition("\n")[0]
            except InputError as error:
                raise _unreadable(str(error), self.password_file, error.__cause__) from None
        password = os.environ.get(self.password_env or PASSWORD_VARIABLE)
        if self.password_env and password is None:
            cure = "Set it in bmsd.env beside the configuration, and use sudo if only root may read that."
            raise SecretError(f"mqtt.password_env: the variable that it names is not set. {cure}")
        return password

    def login_advice(self) -> str:
        """What to do when the broker refuses the login."""
        check = "Check mqtt.username and the password against the broker's."
        if self.password_file:
            return f"{check} The password is the very first line of {self.password_file}, read as UTF-8."
        has_password = bool(os.environ.get(self.password_env or PASSWORD_VARIABLE))
        if has_password and self.username:
            return check
        if has_password:
            return f"{PASSWORD_VARIABLE} is set, but is not used without mqtt.username. Add that."
        if self.username:
            return (
                f"No password was sent. Set password_file, or {PASSWORD_VARIABLE} in bmsd.env and use sudo."
            )
        return "It wants a login. Set mqtt.username and a password."
