"""Prints tests/data/reference_embeddings.json, as sentence-transformers computes it."""

import base64
import json
import struct
from importlib.metadata import version

from sentence_transformers import SentenceTransformer

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
MAX_TOKENS = 256
LONG = " ".join(f"Parcel {n} left the depot and arrived a day late." for n in range(40))
TEXTS = [
    "hello",
    "translate Japanese into English",
    "Reads photos of receipts and returns the merchant, date and total as JSON.",
    "What's 15% of $1,299.50? Don't round (please)!",
    "",
    "Crème BRÛLÉE at the Café Zürich, São Paulo; İstanbul, Straße, ÅNGSTRÖM",
    "この文章を英語に翻訳してください。データがありません。",
    "ship it 🚀🎉 thanks👍🏽 ❤️",
    'fn main() { let xs: Vec<u8> = vec![0x1f, 2]; println!("{xs:?}"); }',
    "  runs   of\t\twhitespace\r\n\n and\u00a0wide\u3000spaces  ",
    LONG,
]


def main() -> None:
    model = SentenceTransformer(MODEL, device="cpu")
    assert model.max_seq_length == MAX_TOKENS < len(model.tokenizer.tokenize(LONG))
    texts = []
    for text in TEXTS:
        packed = struct.pack("<384f", *model.encode(text).tolist())
        texts.append({"text": text, "embedding": base64.b64encode(packed).decode()})
    library = f"sentence-transformers {version('sentence-transformers')}"
    print(json.dumps({"library": library, "texts": texts}, indent=2))


if __name__ == "__main__":
    main()
