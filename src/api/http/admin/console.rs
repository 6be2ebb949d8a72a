//! The console's files, which are part of the binary.

use actix_web::{
    HttpRequest, HttpResponse,
    http::header,
    web::{self, ServiceConfig},
};

/// Debug builds read the files from `console/` at each request, so that an edit needs no rebuild.
#[derive(rust_embed::Embed)]
#[folder = "console/page"]
struct Files;

/// The page may load and call nothing but its own origin.
const POLICY: &str =
    "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub fn routes(app: &mut ServiceConfig) {
    app.route("/console", web::get().to(file)).route("/console/{file:[a-z0-9.-]*}", web::get().to(file));
}

async fn file(request: HttpRequest) -> HttpResponse {
    let name = request.match_info().get("file").filter(|name| !name.is_empty()).unwrap_or("index.html");
    let Some(file) = Files::get(name) else { return HttpResponse::NotFound().finish() };
    let kind = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    HttpResponse::Ok()
        .content_type(kind)
        .insert_header((header::CONTENT_SECURITY_POLICY, POLICY))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .insert_header((header::CACHE_CONTROL, "no-cache"))
        .body(file.data.into_owned())
}
