"""Labels of fields, filters and epochs. Each becomes a file name."""

import re
import unicodedata

MAX_LABEL = 64
RESERVED_FIELDS = ("work", "logs", "benchmarks", "provenance", "report.html")
# As spreadsheets rewrite one: 12/22/2023 14:00, 22/Dec/23, 2023. 12. 22., or Dec 22, 2023.
DATE = re.compile(
    r"\d{1,4}/[^\W_]{1,9}(/\d{1,4})?( [\d:.]+( ?[APap][Mm])?)?|(\d{1,4}\. ?){3}"
    r"|([^\W\d]+, )?([^\W\d]+\.? \d{1,2}|\d{1,2} [^\W\d]+),? \d{4}"
)


def safe_label(label: str) -> str:
    """A date without the marks that no file name can hold. Its parts keep their order."""
    label = unicodedata.normalize("NFKC", label)
    return label.replace("/", "-").replace(",", "").rstrip(".") if DATE.fullmatch(label) else label


def check_label(label: str, column: str) -> str:
    """The label as a file name, and as half of `reference__science`."""
    if not label:
        raise ValueError(f"{column} is empty. Give it a label.")
    label = safe_label(label)
    safe = (
        re.fullmatch(r"[^\W_]([\w .+:@-]*[^\W_])?", label)
        and "__" not in label
        and ".." not in label
    )
    if not safe or len(label.encode()) > MAX_LABEL:
        example = re.sub(r"[\W_]+", "-", label).strip("-")[: MAX_LABEL // 2] or "01"
        raise ValueError(
            f'{column} "{label}" cannot be a label. Use up to {MAX_LABEL} letters and digits, with '
            f'spaces, - + . : @ or single _ between them, such as "{example}".'
        )
    if column == "field" and label.casefold() in RESERVED_FIELDS:
        raise ValueError(f'field "{label}" is the name of one of our own outputs. Choose another.')
    return label
