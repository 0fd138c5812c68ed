"""The file of recipients' names."""

from pathlib import Path

from tabwm_fast.errors import TabwmError
from tabwm_fast.model.key import decode_text, holds_a_key, recipient_name


def read_recipients(path: str) -> list[str]:
    from tabwm_fast.pipeline.ledger import holds_a_ledger

    try:
        content = Path(path).read_bytes()
        text = decode_text(content)
    except OSError as error:
        raise TabwmError(f"cannot read the recipients in {path}: {error.strerror}") from None
    except UnicodeError:
        text = "\0"
    if kind := "key" if holds_a_key(content) else "ledger" if holds_a_ledger(content) else None:
        raise TabwmError(
            f"{path} is a {kind}; --recipients takes a file with one name on each line"
        )
    if "\0" in text:
        raise TabwmError(f"{path} is not UTF-8 text; save it so, with one name on each line")
    lines = text.replace("\r", "\n").split("\n")
    return list(dict.fromkeys(recipient_name(line) for line in lines if line.strip()))
