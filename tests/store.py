"""moto's S3 server, on this machine, with a way to make it refuse requests."""

from urllib.parse import urlencode

from moto.server import DomainDispatcherApplication, create_backend_app
from pyarrow import fs
from werkzeug.serving import make_server


class Store:
    def __init__(self):
        self.requests, self.refuses = [], lambda request: False
        self._moto = DomainDispatcherApplication(create_backend_app)
        self.server = make_server("127.0.0.1", 0, self._serve, threaded=True)
        self.options = {
            "endpoint_override": f"127.0.0.1:{self.server.port}",
            "scheme": "http",
            "region": "us-east-1",
        }
        self.filesystem = fs.S3FileSystem(
            access_key="dummy", secret_key="dummysecret", allow_bucket_creation=True, **self.options
        )

    def _serve(self, request, respond):
        self.requests.append(request)
        if self.refuses(request):
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            respond("403 Forbidden", [("Content-Length", "0")])
            return []
        return self._moto(request, respond)

    def uri(self, path):
        return f"s3://dummy:dummysecret@{path}?{urlencode(self.options)}"

    def names(self, bucket):
        listed = self.filesystem.get_file_info(fs.FileSelector(bucket, recursive=True))
        return sorted(info.path.removeprefix(f"{bucket}/") for info in listed if info.is_file)
