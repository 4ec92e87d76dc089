//! The status page's files, built into the binary. They hold no data: the page gets that from the
//! API.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Each file's path, content type and text.
const FILES: [(&str, &str, &str); 10] = [
    (
        "/",
        "text/html; charset=utf-8",
        include_str!("page/index.html"),
    ),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    (
        "/style.css",
        "text/css; charset=utf-8",
        include_str!("page/style.css"),
    ),
    ("/main.js", SCRIPT, include_str!("page/main.js")),
    ("/grid.js", SCRIPT, include_str!("page/grid.js")),
    ("/rates.js", SCRIPT, include_str!("page/rates.js")),
    ("/import.js", SCRIPT, include_str!("page/import.js")),
    ("/nodes.js", SCRIPT, include_str!("page/nodes.js")),
    ("/panels.js", SCRIPT, include_str!("page/panels.js")),
    ("/view.js", SCRIPT, include_str!("page/view.js")),
];

pub fn routes() -> Router {
    let mut router = Router::new();
    for (path, content_type, text) in FILES {
        router = router.route(path, get(([(CONTENT_TYPE, content_type)], text)));
    }
    router
}
