"""A data frame in the layouts that have no reader. Each is a function from a frame to text."""

import json
import sqlite3
from contextlib import closing
from xml.sax.saxutils import quoteattr

import pandas as pd


def _cell(value, null="NULL", quote="'"):
    if pd.isna(value):
        return null
    return f"{quote}{value}{quote}" if isinstance(value, str) else str(value)


def _rows(frame, **how):
    return ([_cell(value, **how) for value in row] for row in frame.itertuples(index=False))


def sqlite_dump(frame, table="leak"):
    with closing(sqlite3.connect(":memory:")) as database:
        frame.to_sql(table, database, index=False)
        return "\n".join(database.iterdump()) + "\n"


def mysql_dump(frame, table="leak"):
    columns = ",\n".join(f"  `{name}` double DEFAULT NULL" for name in frame)
    values = ",".join(f"({','.join(row)})" for row in _rows(frame))
    return (
        "-- MySQL dump 10.13  Distrib 8.0.36\n/*!40101 SET NAMES utf8mb4 */;\n"
        f"CREATE TABLE `{table}` (\n{columns}\n) ENGINE=InnoDB;\n"
        f"INSERT INTO `{table}` VALUES {values};\n"
    )


def postgres_dump(frame, table="leak"):
    names = ", ".join(f'"{name}"' for name in frame)
    rows = "\n".join(map("\t".join, _rows(frame, null="\\N", quote="")))
    return (
        "--\n-- PostgreSQL database dump\n--\nSET statement_timeout = 0;\nSET lock_timeout = 0;\n"
        f"COPY public.{table} ({names}) FROM stdin;\n{rows}\n\\.\n"
    )


def xml(frame):
    def field(name, cell):
        return f"<field name={quoteattr(name)}>{cell}</field>"

    rows = ("".join(map(field, frame, row)) for row in _rows(frame, null="", quote=""))
    return '<?xml version="1.0"?>\n<rows>\n<row>' + "</row>\n<row>".join(rows) + "</row>\n</rows>\n"


def markdown(frame):
    lines = [list(frame), ["---:"] * frame.shape[1], *_rows(frame, null="", quote="")]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def latex(frame):
    lines = [[name.replace("_", r"\_") for name in frame], *_rows(frame, null="", quote="")]
    return "\\begin{tabular}\n" + "".join(" & ".join(line) + " \\\\\n" for line in lines)


def yaml(frame):
    records = (map("{}: {}".format, frame, row) for row in _rows(frame, null="null"))
    return "".join("- " + "\n  ".join(record) + "\n" for record in records)


def log(frame):
    records = (" ".join(map("{}={}".format, frame, row)) for row in _rows(frame))
    return "".join(f"2026-03-04 10:11:12,{n % 1000:03} INFO {r}\n" for n, r in enumerate(records))


def _european(value):
    return f"{value:,}".translate(str.maketrans(".,", ",."))


def _exact(value):
    return repr(float(value))


LAYOUTS = {
    "SQLite dump": sqlite_dump,
    "MySQL dump": mysql_dump,
    "PostgreSQL dump": postgres_dump,
    "HTML": lambda frame: frame.to_html(float_format=_exact),
    "HTML with separators": lambda frame: frame.to_html(float_format="{:,}".format),
    "HTML with decimal commas": lambda frame: frame.to_html(float_format=_european),
    "XML": xml,
    "aligned text": lambda frame: frame.to_string(float_format=_exact),
    "Markdown": markdown,
    "LaTeX": latex,
    "YAML": yaml,
    "log": log,
    "JavaScript": lambda frame: f"var rows = {json.dumps(frame.to_dict('records'))};\n",
    "Python": lambda frame: f"data = {frame.to_dict('list')!r}\n",
    "transposed": lambda frame: frame.T.to_csv(),
    "melted": lambda frame: frame.melt().to_csv(index=False),
}
