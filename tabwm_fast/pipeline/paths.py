"""Open whatever a path names: a file, a pipe, a folder or a glob."""

from contextlib import AbstractContextManager, closing

from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.job import Job
from tabwm_fast.pipeline.dataset import Dataset
from tabwm_fast.pipeline.listing import list_dataset
from tabwm_fast.pipeline.opening import open_file
from tabwm_fast.storage.location import Location


def open_path(
    location: Location, job: Job, csv: CsvOptions
) -> AbstractContextManager[TableFile | Dataset]:
    listing = list_dataset(location, job, csv)
    return closing(Dataset(listing, job, csv)) if listing else open_file(location, job, csv)
