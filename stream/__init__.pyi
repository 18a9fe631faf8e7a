from .formats.subscriber import FieldMessage as FieldMessage
from .formats.subscriber import decode_field as decode_field
