//! Azure's `Jwt`. Its value's CEL is the map of the token's claims.

use super::cel::{field, has, with};
use super::value::{Precedence, Type, Value};

pub(super) fn of_claims(cel: &str) -> Value {
    Value::new(Type::Object("Jwt".into()), cel)
}

/// Whether `text` is what the `Authorization` header has, with or without its scheme.
pub(super) fn is_authorization(text: &Value) -> bool {
    let header = r#"header("authorization")"#;
    let last = format!(r#".split(" ")[{header}.split(" ").size() - 1]"#);
    let forms = ["", r#".split(" ")[1]"#, r#".replace("bearer ", "")"#, ".substring(7)", &last];
    text.cel.to_lowercase().strip_prefix(header).is_some_and(|rest| forms.contains(&rest))
}

/// `AsJwt()`, which checks no signature, and gives null for a text that is no token.
pub(super) fn decoded(text: &Value) -> Value {
    let shape = Value::literal(r"^(Bearer )?ey[\w-]+\.ey[\w-]+\.[\w-]*$");
    let payload = format!(r#"{}.split(".")[1]"#, text.operand(Precedence::Primary));
    let claims = of_claims(&format!("json.decode(string(base64.decode({payload})))"));
    claims.throwing().null_if(text.method("matches", &[&shape], Type::Bool).not())
}

pub(super) fn has_claim(token: &Value, name: &str) -> Value {
    Value { may_throw: token.may_throw, ..has(&token.cel, name) }
}

/// Azure gives each claim as a list of strings, and an object as its JSON.
pub(super) fn claim(token: &Value, name: &str) -> Value {
    let claim = Value::from_parts(Type::Json, field(&token.cel, name), &[token]);
    let each = "type(v) == map || type(v) == list ? json.encode(v) : string(v)";
    with(&claim, Type::List, &format!("(type($) == list ? $ : [$]).map(v, {each})"))
}

pub(super) fn text_claim(token: &Value, name: &str) -> Value {
    Value::from_parts(Type::Text, field(&token.cel, name), &[token])
        .null_if(has_claim(token, name).not())
}
