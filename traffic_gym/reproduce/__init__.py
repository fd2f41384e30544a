"""The papers' experiments, rerun on the kernels and baselines that the envs use.

Each paper's module lists its EXPERIMENTS, whose arguments come from configs/papers/PAPER.toml.
"""

from collections.abc import Callable, Iterable
from importlib import import_module

from traffic_gym import configs
from traffic_gym.core.errors import choose
from traffic_gym.reproduce.report import report_files
from traffic_gym.reproduce.study import Study
from traffic_gym.storage import files

__all__ = ["reproduce"]

PAPERS = ("ishikawa", "malerczyk", "shimizu", "yamamoto", "nasch", "realism")


def reproduce(
    out: files.PathLike,
    papers: Iterable[str] | None = None,
    quick: bool = False,
    on_progress: Callable[[int, int, str], None] | None = None,
) -> list[Study]:
    """Run the experiments and write figures, CSV files and report.html into `out`."""
    asked = [papers] if isinstance(papers, str) else papers or PAPERS
    names = dict.fromkeys(choose("paper", paper, PAPERS) for paper in asked)
    files.prepare_folder(files.user_path(out))
    studies, work = [], []
    for name in names:
        stored = files.read_toml(configs.FOLDER / "papers" / f"{name}.toml")
        study = Study(name, stored["title"], stored["reference"], stored["paper"])
        studies.append(study)
        for experiment in import_module(f"{__name__}.{name}").EXPERIMENTS:
            settings = dict(stored[experiment.__name__])
            quick_settings = settings.pop("quick", {})
            work.append((experiment, study, settings | quick_settings if quick else settings))
    for done, (experiment, study, settings) in enumerate(work):
        if on_progress:
            on_progress(done, len(work), f"{study.title}: {experiment.__name__.replace('_', ' ')}")
        study.settings[experiment.__name__] = settings
        experiment(study, **settings)
    contents = report_files(studies, quick)
    files.write_files({files.user_path(out) / name: content for name, content in contents.items()})
    return studies
