"""The benchmarks can be remade: their commands are valid, and each table finds its place."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import accelerator
import launches
import pytest
import remake
import report
import results
import waiting

import jaxos
from jaxos.cli import sources
from jaxos.cli.parser import parse


def test_every_command_names_a_problem(monkeypatch):
    monkeypatch.chdir(report.ROOT)
    cases = [case for table in results.TABLES.values() for case in table()]
    lines = [f"{case.command} {case.model} {case.target}" for case in cases]
    for line in lines + waiting.SHORT + waiting.LONG:
        problem = sources.find(parse(shlex.split(line))).make()
        assert isinstance(problem, jaxos.Problem | jaxos.Switching)


def test_one_command_remakes_every_passage_of_the_manual():
    manual = "".join(page.read_text() for page in (report.ROOT / "docs").rglob("*.md"))
    assert manual.count("<!-- end of ") == len(remake.TABLES)
    for command in remake.TABLES.values():
        assert f"<!-- {' '.join(command)} -->" in manual


def test_a_table_is_written_between_its_own_markers(monkeypatch, tmp_path):
    page = Path(shutil.copytree(report.ROOT / "docs/benchmarks", tmp_path / "docs"), "results.md")
    before, _ = page.read_text().split("<!-- results.py classics -->")
    _, after = page.read_text().split("<!-- end of results.py classics -->")
    monkeypatch.setattr(report, "ROOT", tmp_path)
    monkeypatch.setattr(sys, "argv", ["results.py", "classics", "--write"])
    report.publish("results.md", "new figures", "classics")
    assert page.read_text().startswith(f"{before}<!-- results.py classics -->\nnew figures\n")
    assert page.read_text().endswith(after) and "secretary" not in page.read_text()


def test_a_table_that_fails_leaves_the_others(monkeypatch, capfd):
    tables = {"first": ["-c", "exit(1)"], "second": ["-c", "print('made')"]}
    monkeypatch.setattr(remake, "TABLES", tables)
    monkeypatch.setattr(sys, "argv", ["remake.py"])
    with pytest.raises(SystemExit, match=r"not written: first$"):
        remake.main()
    assert "made" in capfd.readouterr().out


def test_the_accelerators_benchmark_checks_every_method():
    exported = (getattr(jaxos.methods, name) for name in jaxos.methods.__all__)
    offered = {each for each in exported if issubclass(each, jaxos.methods.Method)}
    checked = {type(known.method) for known in accelerator.KNOWN.values()}
    assert offered - checked == {jaxos.methods.Method}


@pytest.mark.slow
def test_the_accelerators_benchmark_runs_on_a_cpu():
    command = [sys.executable, accelerator.__file__, "game", "vmap", "--small", "--seconds=3000"]
    table = subprocess.check_output(command, text=True)
    game, vmap = (line.split(" | ") for line in table.splitlines() if line[2:6] in ("game", "vmap"))
    assert game[2] == "yes"
    assert float(vmap[2]) == pytest.approx(float(vmap[6]), rel=1e-4) and float(vmap[9]) > 0


def test_launches_are_counted_through_loops_and_not_inside_kernels():
    program = """
%fused (p: f32[]) -> f32[] {
  ROOT %inside = f32[] copy(%p)
}
%body (p: (s32[], f32[])) -> (s32[], f32[]) {
  %a = (f32[4]{0}, s32[]) fusion(%p), kind=kLoop, calls=%fused
  ROOT %b = f32[] add(%a, %a)
}
ENTRY %main (p: f32[]) -> f32[] {
  %c = f32[] custom-call(%p)
  %d = (s32[], f32[]) while(%c), body=%body, backend_config={"known_trip_count":{"n":"50"}}
  ROOT %e = (s32[], f32[]) while(%d), body=%body
}"""
    assert launches.launches(program, rounds=4) == 1 + 50 + 4
