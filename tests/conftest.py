import os

from hypothesis import settings

from tools.checkout import link

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
link()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
