"""The examples in the README and the docs run, and their links lead somewhere."""

import re
import shutil
import subprocess
import sys

import pytest

from ldp_aimd_services.cli.check_files import check_file
from tests.docs.pages import FENCE, FILE_NAME, PAGES, blocks
from tests.support.certificates import Authority
from tests.support.scenarios import EXAMPLES, ROOT
from tests.support.services import Service

SOURCES = {".py", ".proto", ".toml", ".yaml", ".mjs", ".md", ".txt"}


@pytest.fixture
def aggregator(code, tmp_path):
    file = "quota.toml" if "permit" in code or "Quota" in code else "pools.toml"
    file, flags = ("teams.toml", ["--store", tmp_path / "state.db"]) if "usd" in code else (file, [])
    with Service("serve", shutil.copy(EXAMPLES / file, tmp_path), "--fresh", *flags) as service:
        yield service


@pytest.mark.slow
@pytest.mark.parametrize("code", [each for each in blocks("python") if not FILE_NAME.match(each.values[0])])
def test_a_python_example_runs(code, aggregator, tmp_path):
    program = tmp_path / "example.py"
    program.write_text(code.replace("127.0.0.1:7070", aggregator.address))
    done = subprocess.run(
        [sys.executable, program], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0 and all("new ledger" in line for line in done.stderr.splitlines()), (
        done.stderr
    )


def check(file):
    """Return the warnings of `ldp-aimd check`, once the secrets that the file names have been made."""
    text, authority = file.read_text(), Authority(file.parent, "authority")
    for name in re.findall(r'_file = "([^"]+)"', text):
        (file.parent / name).parent.mkdir(exist_ok=True)
        (file.parent / name).write_text(f"the-secret-in-{name}")
    for stem in re.findall(r'cert = "([^"]+)\.crt"', text):
        authority.issue(stem, "localhost")
    for name in re.findall(r'ca = "([^"]+)"', text):
        (file.parent / name).write_bytes(authority.pem)
    return check_file(file)[1]


@pytest.mark.parametrize("text", blocks("toml"))
def test_a_file_in_the_manual_passes_check_with_no_warning(text, tmp_path):
    (file := tmp_path / "example.toml").write_text(text)
    shutil.copytree(EXAMPLES / "logs", tmp_path / "logs")
    assert check(file) == []


@pytest.mark.parametrize("text", blocks("csv"))
def test_so_does_a_table(text, tmp_path):
    (file := tmp_path / "example.csv").write_text(text)
    assert check(file) == []


FILES = sorted([*EXAMPLES.rglob("*.toml"), *EXAMPLES.glob("*.csv")])


@pytest.mark.parametrize("name", [str(each.relative_to(EXAMPLES)) for each in FILES])
def test_an_example_file_passes_check_with_no_warning(name, tmp_path):
    copy = shutil.copytree(EXAMPLES, tmp_path / "examples", ignore=shutil.ignore_patterns("*.py*"))
    assert check(copy / name) == []


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in *PAGES, ROOT / "CHANGELOG.md", ROOT / "benchmarks/README.md", ROOT / "k8s/chart/README.md":
        for target in re.findall(r"\]\((?!https?:)([^)]+)\)", FENCE.sub("", page.read_text())):
            path, _, anchor = target.partition("#")
            file = page.parent / path if path else page
            if not file.exists():
                broken.append((page.name, target))
            elif anchor:
                headings = re.findall(r"^#+ (.*)$", file.read_text(), re.M)
                if anchor not in [
                    re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings
                ]:
                    broken.append((page.name, target))
    assert not broken


def test_every_page_that_the_code_names_is_there():
    folders = "benchmarks", "clients/python", "core", "examples", "k8s", "monitoring", "protos", "services"
    files = [file for folder in folders for file in (ROOT / folder).rglob("*") if file.suffix in SOURCES]
    named = {page for file in files for page in re.findall(r"\bdocs/[\w/-]+\.md", file.read_text("utf-8"))}
    assert named and not [page for page in named if not (ROOT / page).exists()]
