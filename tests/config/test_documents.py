import codecs

import pytest

from poet_hpc import UserError
from poet_hpc.config.run import load_config
from tests.support import ROOT

TEXT = """\
data:
  forecasts: prévisions/*.nc  # a single value, in place of a list
  observations: [era5.nc]
  target: t2m
  splits: {valid: [1987, 1996], test: 1985-1986}
train: {learning_rate: 1e-3, epochs: 010}
model:
"""


def load(tmp_path, content, *overrides):
    (tmp_path / "config.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(tmp_path / "config.yaml", overrides)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_configs_load_as_people_save_them(tmp_path, encoding, newline):
    config = load(tmp_path, TEXT.replace("\n", newline).encode(encoding))
    assert config.data.forecasts == ["prévisions/*.nc"]
    assert config.data.splits.test == [1985, 1986]
    assert (config.train.learning_rate, config.train.epochs, config.model.kind) == (0.001, 10, "trajectory")


def test_overrides_are_yaml_but_paths_stay_text(tmp_path):
    config = load(
        tmp_path, TEXT, "run_dir=a b/#1: c", "data.inputs=[u10, t2m]", "model.anomaly=false", "wandb.name=2024"
    )
    assert (str(config.run_dir), config.data.field_names) == ("a b/#1: c", ["u10", "t2m"])
    assert (config.model.anomaly, config.wandb.name) == (False, "2024")


PLAIN = TEXT.replace("é", "e") + "  kind: mbm\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace("in place of", "à la place d\u2019une").encode("cp1252"),
        PLAIN.replace("mbm", "MBM"),
        PLAIN.replace(" ", "\u00a0"),
        PLAIN.replace(": ", ":\t").replace("  #", "\t#").replace("\n", "\t\n"),
        PLAIN.replace("\n  ", "\n\t"),
        PLAIN.replace("target", "tar\u200bget").replace("\n", "\r"),
    ],
    ids=["Windows-1252 comment", "capitals", "no-break spaces", "tabs between", "tabs as indents", "invisible"],
)
def test_configs_load_as_people_type_them(tmp_path, content):
    assert load(tmp_path, content) == load(tmp_path, PLAIN)


def test_a_quoted_name_keeps_its_no_break_space(tmp_path):
    assert str(load(tmp_path, TEXT + "run_dir: 'a,\u00a0b'\n").run_dir) == "a,\u00a0b"


def test_a_folder_may_be_named_by_a_number(tmp_path):
    assert str(load(tmp_path, TEXT, "run_dir=2024").run_dir) == "2024"


ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 40))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (TEXT + "train: {}\n", r"'train' is given twice \(lines 6 and 8\)"),
        (TEXT.encode("cp1252"), "line 2: this is not UTF-8.*0xE9 would be 'é'"),
        (TEXT.replace("era5", "era\u00a05"), r"line 3: the character U\+00A0 \(no-break space\)"),
        (TEXT.replace("t2m", "\u201ct2m\u201d"), "line 4: .*left double quotation mark"),
        (TEXT.replace("t2m", "t2m\x07"), r"line 4: the character U\+0007"),
        (TEXT.replace("  target", "\ttarget"), "line 4: not valid YAML.*a tab"),
        (codecs.BOM_UTF8, "holds no keys"),
        (TEXT.replace("  target: t2m\n", ""), "'data.target' is missing"),
        ("#" * (1 << 21), "limit of 1 MiB"),
        ("a: " + "[" * 5000, "limit of 20 levels"),
        (ALIASES, "limit of 50,000 values"),
        ("a: &a [*a]", "limit of 50,000 values"),
    ],
    ids=range(12),
)
def test_bad_files_are_refused_with_their_cause(tmp_path, content, words):
    with pytest.raises(UserError, match=words):
        load(tmp_path, content)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("train.epoch=3", "train: unknown key 'epoch'. Did you mean 'epochs'"),
        ("data.splits.test=1987", "'valid' and 'test' overlap in 1987"),
        ("data.splits.valid=[]", "'valid' is empty"),
        ("data.splits.valid=87", "'87' is not a year"),
        ("train.members=1", "at least 2 members"),
        ("train.epochs=true", "train.epochs"),
        ("model.kind=lstm", "model.kind: input should be 'trajectory'"),
        ("train.epochs", "is not KEY=VALUE"),
    ],
)
def test_bad_values_name_their_key(tmp_path, override, words):
    with pytest.raises(UserError, match=words):
        load(tmp_path, TEXT, override)


def test_the_papers_configs_hold_its_table_2():
    for name, batch in (("paper_traj", 16), ("paper_ens", 64)):
        config = load_config(ROOT / "configs" / f"{name}.yaml")
        train = config.train
        assert (train.batch_size, train.epochs, train.loss, train.learning_rate) == (batch, 100, "acrps", 1e-3)
        assert (train.lr_factor, train.lr_patience, train.min_learning_rate) == (0.3, 10, 5e-5)
        assert (config.model.anomaly, config.model.noise_channels) == (False, 0)
        assert len(config.data.field_names) == 18
