//! What a PUT or a PATCH asks for.

use jiff::Timestamp;
use keygate_snapshot::{Key, KeySlot, Name, State};
use keygate_store::Kind;
use serde_json::{Map, Value};

use crate::entity::state_name;
use crate::error::{Error, Result};
use crate::route::Place;
use crate::time::read_time;

const MAX_OWNER_CHARS: usize = 320;
/// keygate works these out itself, and a client may send back what it has read.
const IGNORED: [&str; 2] = ["createdDate", "user"];

/// A Product or an Api, by its namespace and id. `None` for all Apis.
pub(super) type ScopeId = Option<(Kind, String, String)>;

/// What is `None` stays as it is.
#[derive(Default)]
pub(super) struct Wanted {
    pub scope: Option<ScopeId>,
    pub display_name: Option<String>,
    pub owner: Option<String>,
    pub state: Option<State>,
    pub expires_at: Option<Option<Timestamp>>,
    pub keys: [Option<Key>; 2],
    /// The other properties. A null removes one.
    pub kept: Map<String, Value>,
}

struct Properties(Map<String, Value>);

impl Properties {
    /// As in Azure, a name may be in any case.
    fn take(&mut self, name: &str) -> Option<Value> {
        let found = self.0.keys().find(|own| own.eq_ignore_ascii_case(name))?.clone();
        self.0.remove(&found)
    }

    /// A null is an empty text.
    fn text(&mut self, name: &'static str) -> Result<Option<String>> {
        match self.take(name) {
            None => Ok(None),
            Some(Value::Null) => Ok(Some(String::new())),
            Some(Value::String(text)) => Ok(Some(text)),
            Some(_) => Err(Error::invalid(name, "write it as a string")),
        }
    }

    /// For a property that cannot be removed, so a null leaves it as it is.
    fn filled(&mut self, name: &'static str) -> Result<Option<String>> {
        self.0.retain(|own, value| !(value.is_null() && own.eq_ignore_ascii_case(name)));
        self.text(name)
    }
}

impl Wanted {
    pub(super) fn read(body: &[u8], place: &Place, is_put: bool) -> Result<Self> {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        // The parser's own message could quote a key.
        let whole = serde_json::from_slice(body).map_err(|error| {
            Error::invalid(
                "body",
                format!(
                    "write a JSON object; see line {}, column {}",
                    error.line(),
                    error.column()
                ),
            )
        })?;
        let mut whole = Properties(whole);
        let mut properties = match whole.take("properties") {
            Some(Value::Object(properties)) => Properties(properties),
            None if !is_put && whole.0.is_empty() => whole,
            _ => {
                return Err(Error::invalid(
                    "properties",
                    r#"put the fields in an object, as in {"properties": {"state": "active"}}"#,
                ));
            }
        };
        let wanted = Self {
            scope: properties
                .filled("scope")?
                .map(|scope| read_scope(&scope, place))
                .transpose()?,
            display_name: properties.filled("displayName")?,
            owner: properties
                .text("ownerId")?
                .map(|owner| read_owner(&owner, place))
                .transpose()?,
            state: properties.filled("state")?.map(|state| read_state(&state)).transpose()?,
            expires_at: properties
                .text("expirationDate")?
                .map(|time| read_expiry(&time))
                .transpose()?,
            keys: [
                read_key(&mut properties, KeySlot::Primary)?,
                read_key(&mut properties, KeySlot::Secondary)?,
            ],
            kept: read_kept(properties)?,
        };
        let longest_name = if is_put { 100 } else { 512 };
        let name_length = wanted.display_name.as_ref().map(|name| name.chars().count());
        if is_put && wanted.scope.is_none() {
            Err(bad_scope())
        } else if name_length.map_or(is_put, |length| !(1..=longest_name).contains(&length)) {
            Err(Error::invalid(
                "displayName",
                format!("give a name of 1 to {longest_name} characters"),
            ))
        } else if wanted.keys[0].is_some() && wanted.keys[0] == wanted.keys[1] {
            Err(same_keys())
        } else {
            Ok(wanted)
        }
    }
}

pub(super) fn same_keys() -> Error {
    Error::invalid(
        "secondaryKey",
        "give each slot a key of its own, or regenerating one would not revoke it",
    )
}

fn bad_scope() -> Error {
    Error::invalid(
        "scope",
        "Subscription scope should be one of '/apis', '/apis/{apiId}', '/products/{productId}'",
    )
}

fn read_scope(text: &str, place: &Place) -> Result<ScopeId> {
    let (namespace, short) = place.shorten(text);
    let short = short.strip_prefix('/').unwrap_or(short);
    let (collection, id) = short
        .split_once('/')
        .map_or((short, None), |(own, id)| (own, Some(id.trim_end_matches('/'))));
    // `/apis/` may come from a variable that was empty, and must not open every Api.
    match (collection.to_ascii_lowercase().as_str(), id) {
        _ if id == Some("") || !Name::is_namespace(&namespace) => Err(bad_scope()),
        ("apis", None) => Ok(None),
        ("apis", Some(id)) => Ok(Some((Kind::Api, namespace, id.into()))),
        ("products", Some(id)) => Ok(Some((Kind::Product, namespace, id.into()))),
        _ => Err(bad_scope()),
    }
}

/// The user's id, from that id or from its short or full form.
pub(super) fn user_id<'a>(text: &'a str, place: &Place) -> &'a str {
    let short = place.shorten(text).1;
    short
        .split_at_checked(7)
        .filter(|(start, _)| start.eq_ignore_ascii_case("/users/"))
        .map_or(short, |(_, id)| id)
}

fn read_owner(text: &str, place: &Place) -> Result<String> {
    let id = user_id(text, place);
    let is_fit = id.chars().count() <= MAX_OWNER_CHARS
        && !id.starts_with('/')
        && !id.contains(char::is_control);
    (is_fit && id.is_empty() == text.is_empty()).then(|| id.into()).ok_or_else(|| {
        Error::invalid(
            "ownerId",
            format!("write /users/ID, with an id of 1 to {MAX_OWNER_CHARS} characters"),
        )
    })
}

fn read_state(text: &str) -> Result<State> {
    let found = State::ALL.into_iter().find(|state| state_name(*state).eq_ignore_ascii_case(text));
    found.ok_or_else(|| {
        Error::invalid("state", format!("write one of {}", State::ALL.map(state_name).join(", ")))
    })
}

fn read_expiry(text: &str) -> Result<Option<Timestamp>> {
    let time = read_time(text).filter(|time| *time >= Timestamp::UNIX_EPOCH);
    let remedy = || {
        Error::invalid("expirationDate", "write a time like 2030-01-01T00:00:00Z, or null for none")
    };
    (time.is_some() || text.is_empty()).then_some(time).ok_or_else(remedy)
}

fn read_key(properties: &mut Properties, slot: KeySlot) -> Result<Option<Key>> {
    let remedy = || {
        Error::invalid(
            slot.secret_entry(),
            "write 1 to 256 visible ASCII characters, or leave it out",
        )
    };
    let text = properties.filled(slot.secret_entry())?;
    text.map(|text| Key::parse(text.as_bytes()).ok_or_else(remedy)).transpose()
}

/// These go into an annotation, which anyone who may list can read.
fn read_kept(mut properties: Properties) -> Result<Map<String, Value>> {
    IGNORED.iter().for_each(|name| drop(properties.take(name)));
    let tracing = properties.take("allowTracing");
    if tracing.as_ref().is_some_and(|own| !own.is_boolean() && !own.is_null()) {
        return Err(Error::invalid("allowTracing", "write true or false"));
    }
    let comment = properties
        .text("stateComment")?
        .map(|own| if own.is_empty() { Value::Null } else { own.into() });
    let mut kept = properties.0;
    if kept.iter().any(|(name, value)| may_hold_a_key(name, value)) {
        return Err(Error::invalid(
            "properties",
            "keys go in primaryKey and secondaryKey. Any other property is shown to all who may list, so none may have \"key\" in its name",
        ));
    }
    kept.remove("state");
    kept.extend(
        [("allowTracing", tracing), ("stateComment", comment)]
            .into_iter()
            .filter_map(|(name, value)| Some((name.into(), value?))),
    );
    Ok(kept)
}

fn may_hold_a_key(name: &str, value: &Value) -> bool {
    !value.is_null() && name.to_ascii_lowercase().contains("key")
        || value.as_object().into_iter().flatten().any(|(name, value)| may_hold_a_key(name, value))
        || value.as_array().into_iter().flatten().any(|value| may_hold_a_key("", value))
}
