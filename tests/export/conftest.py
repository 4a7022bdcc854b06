import pytest


@pytest.fixture
def visit(browser):
    """Opens a report. Every page is checked for console errors and requests when it is closed."""
    pages, problems = [], []

    def open_page(path, address="", width=1400):
        page = browser.new_page(viewport={"width": width, "height": 900})
        page.set_default_timeout(15_000)
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("request", lambda request: request.url.startswith(path.as_uri()) or problems.append(request.url))
        page.goto(path.as_uri() + address)
        page.wait_for_selector("body[data-ready]")
        pages.append(page)
        return page

    yield open_page
    for page in pages:
        assert page.evaluate("window.owned") is None
        page.close()
    assert not problems
