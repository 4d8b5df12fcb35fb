"""Which character set an export declares."""

from pydicom import Dataset
from pydicom.charset import custom_encoders, default_encoding, python_encoding

_UTF_8 = "ISO_IR 192"


def declare_character_set(tags: Dataset, own_text: str) -> None:
    """Keep the study's character set if its text and ours fit that, and else declare UTF-8.

    Older systems know no UTF-8, and an archive may match a patient's name by its bytes.
    """
    declared = tags.get("SpecificCharacterSet", "")
    terms = [declared] if isinstance(declared, str) else list(declared)
    text = own_text + "".join(str(element.value) for element in tags)
    is_standard = all(term in python_encoding for term in terms)
    if is_standard and all(_fits(character, terms) for character in set(text)):
        return
    if text.isascii():
        del tags.SpecificCharacterSet
    else:
        tags.SpecificCharacterSet = _UTF_8


def _fits(character: str, terms: list[str]) -> bool:
    if character.isascii():
        return True
    # pydicom is lenient with the default, which holds only ASCII.
    for encoding in {python_encoding[term] for term in terms} - {default_encoding}:
        try:
            if encoding in custom_encoders:  # Python's Japanese codecs hold more than DICOM's sets
                custom_encoders[encoding](character)
            else:
                character.encode(encoding)
        except UnicodeError:
            continue
        return True
    return False
