//! Products and Apis, which are only read.

use http::StatusCode;
use keygate_snapshot::Name;
use keygate_store::Kind;
use serde_json::{Value, json};

use crate::backend::Action;
use crate::call::Call;
use crate::entity::Offer;
use crate::error::{Error, Result};
use crate::id::is_name;
use crate::page::Page;
use crate::response::Response;

const PRODUCT_FIELDS: &[&str] = &["name", "displayName", "description", "terms", "state"];
const API_FIELDS: &[&str] =
    &["name", "displayName", "description", "serviceUrl", "path", "isCurrent"];

pub(crate) fn collection(kind: Kind) -> &'static str {
    if kind == Kind::Product { "products" } else { "apis" }
}

/// `parent` is the collection and the id that the path has before this object's collection.
fn show(call: &Call, kind: Kind, offer: &Offer, parent: Option<(Kind, &str)>) -> Value {
    let (own, parent) = (collection(kind), parent.map(|(kind, id)| (collection(kind), id)));
    let (under, of) =
        parent.map(|(kind, id)| (format!("/{kind}/{id}"), format!("/{kind}"))).unwrap_or_default();
    json!({
        "id": call.place.id(&format!("{under}/{own}/{}", offer.id)),
        "type": format!("Microsoft.ApiManagement/service{of}/{own}"),
        "name": offer.id,
        "properties": offer.properties,
    })
}

/// The name of the Product or the Api with this id, if the caller may read it.
pub(crate) async fn find(call: &Call, kind: Kind, id: &str) -> Result<Name> {
    let group = &call.place.group;
    let found =
        call.directory.read().offer(kind, group, id).map(|offer| offer.map(|own| own.name.clone()));
    // Who may not read it is not told whether it exists.
    let name = found.clone().ok().flatten().or_else(|| is_name(id).then(|| Name::new(group, id)));
    call.require(Action {
        name: name.as_ref().map(Name::name),
        ..Action::on_all("get", kind, group)
    })
    .await?;
    found?.ok_or_else(|| Error::not_found(kind))
}

pub(crate) async fn get(call: &Call, kind: Kind, id: &str) -> Result<Response> {
    let name = find(call, kind, id).await?;
    let directory = call.directory.read();
    let offer = directory.offers(kind).get(&name).ok_or_else(|| Error::not_found(kind))?;
    Ok(Response::ok(show(call, kind, offer, None)).with_etag(offer.etag.clone()))
}

/// With a `parent`, only that Product's Apis, or the Products with that Api.
pub(crate) async fn list(
    call: &Call,
    kind: Kind,
    parent: Option<(Kind, &str)>,
) -> Result<Response> {
    call.require_list(kind, &call.place.group).await?;
    let parent_name = match parent {
        Some((kind, id)) => Some(find(call, kind, id).await?),
        None => None,
    };
    let fields = if kind == Kind::Product { PRODUCT_FIELDS } else { API_FIELDS };
    let (filter, page, directory) = (call.filter(fields)?, Page::of(call)?, call.directory.read());
    let is_under_parent = |offer: &&Offer| {
        parent_name.as_ref().is_none_or(|parent| match kind {
            Kind::Product => offer.apis.contains(parent),
            _ => directory
                .offers(Kind::Product)
                .get(parent)
                .is_some_and(|own| own.apis.contains(&offer.name)),
        })
    };
    let offers =
        directory.offers_in(kind, &call.place.group).filter(is_under_parent).filter(|offer| {
            filter.admits(&|field| match fields[field] {
                "name" => &offer.id,
                "isCurrent" => "true",
                field => offer.properties[field].as_str().unwrap_or_default(),
            })
        });
    Ok(page.respond(call, offers, |offer| show(call, kind, offer, parent)))
}

pub(crate) async fn check_member(call: &Call, product: &str, api: &str) -> Result<Response> {
    let (product, api) =
        (find(call, Kind::Product, product).await?, find(call, Kind::Api, api).await?);
    let is_member = call
        .directory
        .read()
        .offers(Kind::Product)
        .get(&product)
        .is_some_and(|own| own.apis.contains(&api));
    is_member
        .then(|| Response::empty(StatusCode::NO_CONTENT))
        .ok_or_else(|| Error::not_found(Kind::Api))
}
