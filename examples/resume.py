"""Kill `batch.py` halfway, run it again, and count what the server was asked for twice."""

import json
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import flaky
from loopback import serve

api = flaky.Api()
with serve(api.handler) as origin, TemporaryDirectory() as folder:
    urls = [origin + path for path in flaky.PATHS]
    Path(folder, "urls.txt").write_text("\n".join(urls))
    arguments = ["urls.txt", "--timeout", "1", "--journal", "batch.db"]
    command = [sys.executable, str(Path(__file__).resolve().with_name("batch.py")), *arguments]

    print("$ python batch.py", *arguments, flush=True)
    with subprocess.Popen(command, cwd=folder) as doomed:
        while doomed.poll() is None and len(api.requests) < len(urls) // 2:
            time.sleep(0.01)
        doomed.kill()
    print(f"\nKilled after {len(api.requests)} of {len(urls)} URLs. The same again:", flush=True)
    output = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE).stdout

if [json.loads(line)["url"] for line in output.splitlines()] != urls:
    sys.exit("The second run did not give a line for each URL, in order.")
twice = sum(count > 1 for path, count in api.requests.items() if path.startswith("/item/"))
print(f"{len(urls)} lines, in order. Fetched twice, since they were in flight at the kill: {twice}")
