"""A ``[[scheme]]`` table: a beamformer, its own settings, and its converters."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, TypeAdapter, ValidationError, create_model, model_validator

from sionna_milac.beamforming.kinds import KINDS
from sionna_milac.beamforming.kinds.base import Beamformer, Bits
from sionna_milac.support.settings import Settings, bare, one_of
from sionna_milac.support.user_code import UserCode
from sionna_milac.training.settings import TrainingSettings

_OWN_FIELDS: dict[str, Any] = {
    name: (field.annotation, field)
    for kind in KINDS.values()
    for name, field in kind.settings_type.model_fields.items()
}
_PLUGIN_HINT = " One of your own needs --plugin FILE.py."

if TYPE_CHECKING:
    _OfEveryKind = Settings
else:
    _OfEveryKind = create_model("_OfEveryKind", __base__=Settings, **_OWN_FIELDS)


def _matching(value: Any) -> Any:
    if isinstance(value, str) and bare(value) == "self":
        return "self"
    try:
        return TypeAdapter(bool).validate_python(value)
    except ValidationError:
        raise ValueError(f"expected true, false or 'self', got {value!r}.") from None


class Scheme(_OfEveryKind):
    label: str | None = None
    beamformer: Annotated[str, one_of(*KINDS, hint=_PLUGIN_HINT, digital="svd")] = "stem"
    dac_bits: Bits | None = None
    adc_bits: Bits | None = None
    converter_bits: Bits | None = None
    receiver: Annotated[str, one_of("channel", "precoded")] = "channel"
    detector: Annotated[str, one_of("linear", "ml")] = "linear"
    matching: Annotated[bool | Literal["self"], BeforeValidator(_matching)] = True
    training: TrainingSettings | None = None
    fixed: bool = False

    @model_validator(mode="before")
    @classmethod
    def _adopt_a_function(cls, values: Any) -> Any:
        if not isinstance(values, dict) or not callable(given := values.get("beamformer")):
            return values
        code = given if isinstance(given, UserCode) else UserCode(given)
        return {**values, "beamformer": "function", "function": code}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in sorted(self.model_dump(exclude_defaults=True)):
            if not self.takes(key):
                raise ValueError(f"{key} has no effect on beamformer = {self.beamformer!r}.")
        if self.converter_bits and (self.dac_bits or self.adc_bits):
            raise ValueError(
                "converter_bits sets dac_bits and adc_bits: give it or them, not both."
            )
        return self

    @property
    def kind(self) -> type[Beamformer]:
        return KINDS[self.beamformer]

    @property
    def own_settings(self) -> Settings:
        """Those that its kind of beamformer states."""
        table = self.kind.settings_type
        return table.model_construct(**{name: getattr(self, name) for name in table.model_fields})

    @property
    def user_code(self) -> list[UserCode]:
        settings = [*self, *(self.training or ())]
        return [value for _, value in settings if isinstance(value, UserCode)]

    def takes(self, key: str) -> bool:
        """Whether this kind of beamformer reads ``key``."""
        return key in self.kind.settings_type.model_fields or key not in _OWN_FIELDS

    @property
    def dac(self) -> int | None:
        return self.dac_bits or self.converter_bits

    @property
    def adc(self) -> int | None:
        return self.adc_bits or self.converter_bits

    @property
    def is_quantized(self) -> bool:
        return bool(self.dac or self.adc)

    def physics(self) -> "Scheme":
        """The scheme in one spelling, and without what only concerns the output."""
        plain = {"label": None, "fixed": False, "converter_bits": None}
        return self.model_copy(update={**plain, "dac_bits": self.dac, "adc_bits": self.adc})
