//! What the admin port serves without the token: the console's files, which hold no data, and the
//! description of the routes.

use axum::Router;
use axum::http::header;
use axum::routing::get;

/// Nothing is loaded from elsewhere, no string becomes markup, and no other page may frame this one.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

const FILES: [(&str, &str, &str); 13] = [
    ("/", "text/html", include_str!("../../console/index.html")),
    ("/console.css", "text/css", include_str!("../../console/console.css")),
    ("/console.js", "text/javascript", include_str!("../../console/console.js")),
    ("/api.js", "text/javascript", include_str!("../../console/api.js")),
    ("/dom.js", "text/javascript", include_str!("../../console/dom.js")),
    ("/earnings.js", "text/javascript", include_str!("../../console/earnings.js")),
    ("/graph.js", "text/javascript", include_str!("../../console/graph.js")),
    ("/invites.js", "text/javascript", include_str!("../../console/invites.js")),
    ("/market.js", "text/javascript", include_str!("../../console/market.js")),
    ("/money.js", "text/javascript", include_str!("../../console/money.js")),
    ("/offers.js", "text/javascript", include_str!("../../console/offers.js")),
    ("/tables.js", "text/javascript", include_str!("../../console/tables.js")),
    ("/openapi.yaml", "application/yaml", include_str!("../../docs/openapi.yaml")),
];

pub(super) fn routes() -> Router {
    FILES.into_iter().fold(Router::new(), |routes, (path, media_type, text)| {
        let headers = [
            (header::CONTENT_TYPE, format!("{media_type}; charset=utf-8")),
            (header::CONTENT_SECURITY_POLICY, POLICY.into()),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
            (header::CACHE_CONTROL, "no-store".into()),
        ];
        routes.route(path, get(async move || (headers, text)))
    })
}
