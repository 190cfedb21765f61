"""`make docs`."""

from tests.docs.generated import pages, refreshed

for page in pages():
    page.write_text(refreshed(page.read_text()))
