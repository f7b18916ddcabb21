"""Studies in any script get names of their own, and those in ASCII keep the release's."""

import re

from flows.names import artifact_key, slug, store_stem

NAMES = ["Север", "Юг", "北", "南", "कि", "का", "Étude 1", "étude 2", "Every *Minute*"]


def test_names_in_any_script_stay_apart():
    assert len(set(map(slug, NAMES))) == len(set(map(artifact_key, NAMES))) == len(NAMES)
    assert all(re.fullmatch("[a-z0-9-]+", artifact_key(name)) for name in NAMES)
    assert slug("../Север/%1") == "север-1"
    assert len(slug("北" * 100).encode()) <= 200


def test_the_names_of_the_release_stay():
    assert slug("Every *Minute*") == artifact_key("Every *Minute*") == "every-minute"
    assert store_stem("Север", deployment="study") == "study"
    assert store_stem("Север", deployment="север") == "север"
