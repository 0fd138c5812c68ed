"""MkDocs hooks that make pages of the README and CONTRIBUTING.md, which lie outside `docs/`."""

from pathlib import Path

from mkdocs.structure.files import File

OUTSIDE_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}


def on_files(files, config):
    root = Path(config.config_file_path).parent
    for name, page in OUTSIDE_PAGES.items():
        text = (root / name).read_text("utf-8").replace("](docs/", "](")
        for other_name, other_page in OUTSIDE_PAGES.items():
            text = text.replace(f"]({other_name}", f"]({other_page}")
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown, **_):
    """Within the site, the folder above `docs/` is its top."""
    for name, page in OUTSIDE_PAGES.items():
        markdown = markdown.replace(f"../{name}", page)
    return markdown
