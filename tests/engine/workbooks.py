"""Files of data for the tests, and what is read from them."""

import io
import zipfile

import openpyxl

from cmo_engine.tables.reading import Options, add_data


def workbook(change=None, **sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if change:
        change(book)
    book.save(file)
    return file.getvalue()


def rewritten(data, change):
    """Returns the archive with each member passed through `change`."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)))
    return file.getvalue()


def as_file(data):
    """In text, " / " ends a line."""
    return data.replace(" / ", "\n").encode() if isinstance(data, str) else data


def read(problem, data, name="data", **options):
    """Returns the request with the data in it. `data` is one file, or several by name."""
    request = {"problem": {"minimize": problem} if isinstance(problem, str) else dict(problem)}
    files = data if isinstance(data, dict) else {name: data}
    add_data(request, [(own, as_file(each)) for own, each in files.items()], Options(**options))
    return request


def parameters(problem, data, **options):
    found = read(problem, data, **options)["problem"]["parameters"]
    return {name: value for name, value in found.items() if name != "rows"}


def notes(problem, data, **options):
    return " ".join(read(problem, data, **options).get("notes", ()))
