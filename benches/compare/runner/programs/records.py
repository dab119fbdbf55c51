"""Object-heavy Python: builds records, round-trips them through JSON, indexes and sorts them."""

import collections
import json
import random

random.seed(0)
words = ["".join(random.choices("abcdefghijklmnop", k=random.randint(3, 14))) for _ in range(5000)]

for _ in range(2):
    records = [
        {
            "id": number,
            "title": " ".join(words[number % 4990 : number % 4990 + number % 9]),
            "score": number * 0.37,
            "tags": [words[number * step % 5000] for step in (3, 7, 11)],
        }
        for number in range(40_000)
    ]
    records = json.loads(json.dumps(records))
    index = collections.defaultdict(list)
    for record in records:
        for tag in record["tags"]:
            index[tag.upper()].append((record["score"], f"{tag}/{record['id']}"))
    ranked = sorted(entry for entries in index.values() for entry in entries)
    assert len(ranked) == 3 * len(records)
