//! Lists subscriptions, and shows one.

use std::cell::OnceCell;

use http::StatusCode;
use keygate_snapshot::{Name, Scope};
use keygate_store::Kind;
use serde_json::{Value, json};

use super::body::user_id;
use super::keys;
use super::stored::{Stored, look_up};
use crate::call::Call;
use crate::catalog::{self, collection};
use crate::directory::Directory;
use crate::entity::{Subscription, state_name};
use crate::error::{Error, Result};
use crate::filter::{Operator, Test};
use crate::page::Page;
use crate::response::Response;

const FIELDS: [&str; 8] =
    ["name", "displayName", "state", "stateComment", "ownerId", "userId", "scope", "productId"];

/// What a path has before `/subscriptions`, by its id.
#[derive(Clone, Copy)]
pub(crate) enum Parent<'a> {
    Service,
    Product(&'a str),
    User(&'a str),
}

/// The namespace of a scope, and its short id.
fn scope_id<'a>(call: &'a Call, directory: &Directory, scope: &'a Scope) -> (&'a str, String) {
    let of = |kind, name: &'a Name| {
        (name.namespace(), format!("/{}/{}", collection(kind), directory.id_of(kind, name)))
    };
    match scope {
        Scope::Product(product) => of(Kind::Product, product),
        Scope::Api(api) => of(Kind::Api, api),
        Scope::AllApis => (&call.place.group, "/apis".into()),
    }
}

fn show(call: &Call, directory: &Directory, subscription: &Subscription, parent: Parent) -> Value {
    let (group, scope) = scope_id(call, directory, &subscription.scope);
    let mut properties = json!({
        "allowTracing": false,
        "startDate": null,
        "endDate": null,
        "notificationDate": null,
        "stateComment": null,
    });
    subscription.kept().into_iter().for_each(|(name, value)| properties[name] = value);
    properties["scope"] = call.place.id_in(group, &scope).into();
    properties["displayName"] = subscription.title().into();
    properties["state"] = state_name(subscription.state).into();
    properties["createdDate"] = json!(subscription.created);
    properties["expirationDate"] = json!(subscription.expires_at);
    if !subscription.owner.is_empty() {
        properties["ownerId"] = call.place.id(&format!("/users/{}", subscription.owner)).into();
    }
    let (under, of) = match parent {
        Parent::Service => (String::new(), ""),
        Parent::Product(id) => (format!("/products/{id}"), "/products"),
        Parent::User(id) => (format!("/users/{id}"), "/users"),
    };
    json!({
        "id": call.place.id(&format!("{under}/subscriptions/{}", subscription.id)),
        "type": format!("Microsoft.ApiManagement/service{of}/subscriptions"),
        "name": subscription.id,
        "properties": properties,
    })
}

/// An id in the resource group is compared in its short form, and another's as `NAMESPACE:` and that.
fn comparable(call: &Call, (group, short): (&str, &str)) -> String {
    if group == call.place.group { short.into() } else { format!("{group}:{short}") }
}

fn field(call: &Call, directory: &Directory, subscription: &Subscription, field: usize) -> String {
    match (FIELDS[field], &subscription.scope) {
        ("name", _) => subscription.id.to_string(),
        ("displayName", _) => subscription.title().into(),
        ("state", _) => state_name(subscription.state).into(),
        ("stateComment", _) => subscription
            .kept()
            .get("stateComment")
            .and_then(Value::as_str)
            .unwrap_or_default()
            .into(),
        ("ownerId", _) if !subscription.owner.is_empty() => {
            format!("/users/{}", subscription.owner)
        }
        ("userId", _) => subscription.owner.to_string(),
        ("scope", scope) => {
            let (group, short) = scope_id(call, directory, scope);
            comparable(call, (group, &short))
        }
        ("productId", Scope::Product(product)) => {
            comparable(call, (product.namespace(), directory.id_of(Kind::Product, product)))
        }
        _ => String::new(),
    }
}

/// Puts a test's value in the form that [`field`] gives, whichever form of an id it has.
fn normalise(call: &Call, test: &mut Test) {
    let (group, short) = call.place.shorten(&test.value);
    let is_whole = matches!(test.operator, Operator::Eq | Operator::Ne) && !test.value.is_empty();
    test.value = match FIELDS[test.field] {
        "state" => test.value.to_ascii_lowercase(),
        "ownerId" if is_whole => format!("/users/{}", user_id(short, &call.place)),
        "ownerId" => short.into(),
        "userId" => user_id(short, &call.place).into(),
        "scope" => comparable(call, (&group, short)),
        "productId" => {
            comparable(call, (&group, short.strip_prefix("/products/").unwrap_or(short)))
        }
        _ => return,
    };
}

pub(crate) async fn list(call: &Call, parent: Parent<'_>) -> Result<Response> {
    let (mut filter, page) = (call.filter(&FIELDS)?, Page::of(call)?);
    filter.for_each_test(&mut |test| normalise(call, test));
    call.require_list(Kind::Subscription, &call.place.service).await?;
    let scope = match parent {
        Parent::Product(id) => Some(Scope::Product(catalog::find(call, Kind::Product, id).await?)),
        _ => None,
    };
    let directory = call.directory.read();
    let all = directory.subscriptions.range(Name::all_in(&call.place.service)).map(|(_, own)| own);
    let wanted = all.filter(|own| {
        let values: [OnceCell<String>; FIELDS.len()] = Default::default();
        is_under(own, parent)
            && scope.as_ref().is_none_or(|scope| own.scope == *scope)
            && filter.admits(&|at| values[at].get_or_init(|| field(call, &directory, own, at)))
    });
    Ok(page.respond(call, wanted, |own| show(call, &directory, own, parent)))
}

fn is_under(subscription: &Subscription, parent: Parent) -> bool {
    !matches!(parent, Parent::User(user) if !subscription.is_owned_by(user))
}

fn respond(
    call: &Call,
    stored: &Stored,
    parent: Parent,
    keys: impl IntoIterator<Item = (String, Value)>,
) -> Response {
    let mut entity = show(call, &call.directory.read(), &stored.shown, parent);
    keys.into_iter().for_each(|(name, key)| entity["properties"][name] = key);
    Response::ok(entity).with_etag(stored.shown.etag.to_string())
}

pub(crate) async fn get(call: &Call, id: &str, parent: Parent<'_>) -> Result<Response> {
    let stored = look_up(call, id).await?.found()?;
    is_under(&stored.shown, parent)
        .then(|| respond(call, &stored, parent, []))
        .ok_or_else(|| Error::not_found("Subscription"))
}

/// In Azure, who may write a subscription gets its keys. Here that takes the right to read its Secret.
pub(super) async fn with_keys_if_allowed(call: &Call, stored: Stored) -> Result<Response> {
    let without_keys = respond(call, &stored, Parent::Service, []);
    match keys::read(call, stored).await {
        Ok((stored, keys)) => Ok(respond(call, &stored, Parent::Service, keys)),
        Err(error) if error.is(StatusCode::FORBIDDEN) || error.is(StatusCode::CONFLICT) => {
            Ok(without_keys)
        }
        Err(error) => Err(error),
    }
}

pub(crate) async fn list_secrets(call: &Call, id: &str) -> Result<Response> {
    let (stored, keys) = keys::read(call, look_up(call, id).await?.found()?).await?;
    Ok(Response::ok(keys.into()).with_etag(stored.shown.etag.to_string()))
}
