"""One process of ``--jobs``: a pickled plan in, a pickled outcome out."""

import pickle
import sys

from dipy_antipodal.workflows.console import Stopped, limit_blas, stoppable

if __name__ == "__main__":
    limit_blas()
    try:
        with stoppable():
            from dipy_antipodal.workflows.execute import execute

            reply, sys.stdout = sys.stdout.buffer, sys.stderr
            pickle.dump(execute(*pickle.load(sys.stdin.buffer)), reply)
            reply.flush()
    except Stopped as stop:
        sys.exit(stop.exit_code)
