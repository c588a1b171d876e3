//! The pages. Every request passes through `guard`, which identifies the visitor and wraps the page
//! in the layout.

mod approvals;
mod assets;
mod catalogue;
mod charts;
mod cookies;
mod guard;
mod layout;
mod markdown;
mod page;
mod paging;
mod parts;
mod product;
mod profile;
mod reference;
mod request;
mod search;
mod sign_in;
mod subscription;
mod usage;

use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::routing::{get, post};
use prometheus_client::registry::Registry;

use crate::portal::Portal;

const MAX_FORM_BYTES: usize = 64 * 1024;

pub(crate) fn router(portal: Arc<Portal>, registry: &mut Registry) -> Router {
    let guard = guard::Guard::new(portal, registry);
    Router::new()
        .route("/", get(catalogue::show))
        .route("/products/{namespace}/{name}", get(product::show).post(product::subscribe))
        .route("/apis/{namespace}/{name}", get(reference::show).post(reference::send))
        .route("/apis/{namespace}/{name}/openapi.json", get(reference::openapi_json))
        .route("/apis/{namespace}/{name}/part", get(reference::part))
        .route("/profile", get(profile::show))
        .route("/subscriptions/{name}", get(subscription::show))
        .route(
            "/subscriptions/{name}/keys",
            get(subscription::redirect_to_page).post(subscription::show_keys),
        )
        .route(
            "/subscriptions/{name}/rename",
            get(subscription::rename_form).post(subscription::rename),
        )
        .route(
            "/subscriptions/{name}/{change}",
            get(subscription::confirm).post(subscription::change),
        )
        .route("/approvals", get(approvals::show).post(approvals::decide))
        .route("/approvals/ban", get(approvals::confirm_ban))
        .route("/approvals/lift", get(approvals::confirm_lift))
        .route("/usage", get(usage::show))
        .route("/usage/subscription", get(usage::subscription))
        .route("/usage/csv", get(usage::csv))
        .route("/sign-in", get(sign_in::begin).post(sign_in::with_form))
        .route("/sign-in/callback", get(sign_in::callback))
        .route("/sign-out", post(sign_in::sign_out))
        .route("/assets/{name}", get(assets::serve))
        .layer(DefaultBodyLimit::max(MAX_FORM_BYTES))
        .layer(axum::middleware::from_fn_with_state(guard, guard::handle))
}
