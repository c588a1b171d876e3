//! Azure's `context`, in terms of what keygate's expressions know of a call.

use super::error::Translated;
use super::library;
use super::parse::Member;
use super::setting::{Named, Setting, Thing};
use super::value::{Level, Type, Value, quote};
use crate::secrecy::{is_secret_field, is_secret_name};

/// Azure takes any other header's commas to part its values.
pub(crate) fn is_single_valued(header: &str) -> bool {
    let all = "user-agent www-authenticate proxy-authenticate cookie set-cookie warning date expires \
        if-modified-since if-unmodified-since last-modified retry-after";
    all.split_whitespace().any(|name| name.eq_ignore_ascii_case(header))
}

/// An identifier for one of Azure's variables, whose names may be any text.
pub(crate) fn variable_name(name: &str) -> String {
    let reserved = "true false null in as break const continue else for function if import let loop \
        package namespace return var void while never_set request_id";
    let spell = |c: char| match c {
        '-' => "__".into(),
        c if c.is_ascii_alphanumeric() || c == '_' => c.into(),
        c => format!("_{:x}_", u32::from(c)),
    };
    let name: String = name.chars().map(spell).collect();
    let is_ours = name.contains("_branch");
    let is_taken = is_ours || reserved.split_whitespace().any(|word| word == name);
    if is_taken || !name.starts_with(|c: char| c.is_ascii_alphabetic()) {
        format!("_{name}")
    } else {
        name
    }
}

/// Translates the members of Azure's `context`, and records which parts of the call they read.
pub(super) struct AzureContext<'a> {
    pub setting: &'a Setting<'a>,
    pub reads: Vec<Thing>,
}

impl AzureContext<'_> {
    /// A member of the object at `path`.
    pub(super) fn member(&mut self, path: &str, member: &Member<Value>) -> Translated<Value> {
        let whole = format!("{path}.{}", member.name);
        let text = |cel: &str| Value::new(Type::Text, cel);
        let absent = |name: &str, may_be: bool| match may_be {
            true => Value::same(name, "\"\""),
            false => Value::bool(false),
        };
        let setting = self.setting;
        Ok(match whole.strip_prefix("context.").unwrap_or(&whole) {
            "Request"
            | "Api"
            | "Operation"
            | "Variables"
            | "Request.Headers"
            | "Request.MatchedParameters"
            | "Request.Url"
            | "Request.Url.Query"
            | "Request.OriginalUrl"
            | "Request.OriginalUrl.Query"
            | "Deployment"
            | "User"
            | "Jwt.Claims" => Value::object(&whole),
            "Response" | "Response.Headers" if setting.is_outbound => Value::object(&whole),
            "Product" => Value::object(&whole).null_if(absent("product", !setting.is_in_product)),
            "Subscription" => {
                Value::object(&whole).null_if(absent("subscription", setting.may_have_no_key))
            }
            "Request.Method" => self.reading(Thing::Method, text("request.method")),
            "RequestId" => self.reading(Thing::RequestId, text("vars.request_id")),
            "Request.IpAddress" => text("request.clientIp"),
            "Request.OriginalUrl.Host" => text("request.host"),
            "Request.OriginalUrl.Path" => text("request.path"),
            "Request.OriginalUrl.Scheme" => text("request.scheme"),
            "Response.StatusCode" => Value::new(Type::Int, "response.status"),
            "Subscription.Id" if setting.keeps_subscription_ids => {
                text("subscription.split(\"/\")[1]")
            }
            "Api.Id" | "Api.Name" => look_up("api", setting.apis, &whole)?,
            "Product.Id" | "Product.Name" => look_up("product", setting.products, &whole)?,
            "Operation.Id" | "Operation.Name" => look_up("operation", setting.operations, &whole)?,
            "Jwt.Subject" => text("jwt.sub").null_if(has("jwt", "sub").not()),
            "Jwt.Issuer" => text("jwt.iss").null_if(has("jwt", "iss").not()),
            "Jwt.Id" => text("jwt.jti").null_if(has("jwt", "jti").not()),
            "Jwt.Audiences" => {
                has("jwt", "aud").choose(&claim("aud"), &Value::new(Type::List, "[]"))?
            }
            _ if path.starts_with("context") || path.starts_with("Jwt") => {
                self.dictionary(path, member).unwrap_or_else(|| Err(format!("`{whole}`")))?
            }
            _ => library::of_class(path, member)?,
        })
    }

    fn reading(&mut self, thing: Thing, value: Value) -> Value {
        self.reads.push(thing);
        value
    }

    /// `AsJwt()` checks no signature. It has an equivalent only for the token that was validated.
    pub(super) fn token(&mut self, text: &Value) -> Translated<Value> {
        let own = r#"header("Authorization")"#.to_lowercase();
        let cel = text.cel.to_lowercase();
        let last = format!(r#".split(" ")[{own}.split(" ").size() - 1]"#);
        let ways = ["", r#".split(" ")[1]"#, r#".replace("bearer ", "")"#, ".substring(7)", &last];
        match cel.strip_prefix(&own).is_some_and(|rest| ways.contains(&rest)) {
            true => Ok(self.reading(Thing::Token("authorization".into()), Value::object("Jwt"))),
            false => Err("`AsJwt` on what is not the validated token".into()),
        }
    }

    /// `None` if `path` is no dictionary, or `member` no way to look into one.
    fn dictionary(&mut self, path: &str, member: &Member<Value>) -> Option<Translated<Value>> {
        let (key, default) = match &member.arguments[..] {
            [key] => (key.text.as_deref()?, None),
            [key, default] => (key.text.as_deref()?, Some(default)),
            _ => return None,
        };
        let lower = key.to_lowercase();
        let blank = |function: &str| {
            let value = Value::new(Type::Text, format!("{function}({})", quote(key)));
            let is_absent = Value::is_absent(function, key);
            let is_secret = is_secret_name(key) || function == "query" && is_secret_field(key);
            Value { is_blank_if_null: true, is_secret, ..value }.null_if(is_absent)
        };
        let entry = match path {
            "context.Request.Headers" => self.reading(Thing::Header(lower), blank("header")),
            "context.Response.Headers" => {
                self.reading(Thing::ResponseHeader(lower), blank("responseHeader"))
            }
            "context.Request.Url.Query" => self.reading(Thing::Query(lower), blank("query")),
            "context.Request.OriginalUrl.Query" => {
                self.reading(Thing::OriginalQuery(lower), blank("query"))
            }
            "context.Request.MatchedParameters" => self.parameter(key),
            "context.Variables" => return Some(self.variable(key, member, default)),
            "Jwt.Claims" => claim(key)
                .method("join", &[&Value::literal(",")], Type::Text)
                .null_if(has("jwt", key).not()),
            _ => return None,
        };
        Some(match member.name.as_str() {
            "ContainsKey" => Ok(entry.is_null().not()),
            "GetValueOrDefault" => {
                default.map_or(Ok(entry.clone()), |default| entry.or_else(default))
            }
            "[]" if path == "Jwt.Claims" => Ok(claim(key).throwing()),
            "[]" if path.ends_with("Parameters") => entry.required(&Type::Text),
            "[]" if path.ends_with("Query") => {
                let values = Value::new(Type::List, format!("queryValues({})", quote(key)));
                let values = Value { is_secret: entry.is_secret, ..values };
                values.null_if(entry.is_null()).required(&Type::List)
            }
            "[]" if is_single_valued(key) => library::list(&[entry]),
            "[]" => entry
                .required(&Type::Text)
                .map(|all| all.method("split", &[&Value::literal(",")], Type::List)),
            _ => return None,
        })
    }

    fn parameter(&self, name: &str) -> Value {
        let value = |name| Value {
            is_of_parameters: true,
            ..Value::new(Type::Text, field("request.params", name))
        };
        match self
            .setting
            .parameters
            .map(|all| all.iter().find(|known| known.eq_ignore_ascii_case(name)))
        {
            Some(Some(known)) => value(known),
            Some(None) => Value::literal("").null_if(Value::bool(true)),
            None => value(name).null_if(has("request.params", name).not()),
        }
    }

    /// What is assumed of the variable is noted, and held against whatever sets it.
    fn variable(
        &mut self,
        key: &str,
        member: &Member<Value>,
        default: Option<&Value>,
    ) -> Translated<Value> {
        let name = variable_name(key);
        let mut assumed = self.setting.variables.get(&name).cloned().unwrap_or_default();
        let of_default =
            default.map(|default| default.of_type.clone()).filter(|of| *of != Type::Null);
        let asked = member.of_type.as_deref().map(library::named_type).transpose()?.or(of_default);
        assumed.of_type = asked.unwrap_or(assumed.of_type);
        self.reads.push(Thing::Variable(name.clone(), assumed.clone()));
        if let Type::Object(class) = &assumed.of_type {
            return match class == "Jwt" && member.name != "ContainsKey" {
                true => {
                    Ok(self.reading(Thing::Token(format!("vars.{name}")), Value::object("Jwt")))
                }
                false => Err("a variable that holds an object".into()),
            };
        }
        let cel = format!("vars.{name}");
        let is_null =
            if assumed.may_be_null { Value::same(&cel, "null") } else { Value::bool(false) };
        let value =
            Value { is_secret: assumed.is_secret, ..Value::new(assumed.of_type.clone(), cel) };
        let is_sure = self.setting.surely_set.contains(&name);
        let is_set = if is_sure { Value::bool(true) } else { has("vars", &name) };
        match member.name.as_str() {
            "ContainsKey" => Ok(is_set),
            "[]" if is_sure => Ok(value.null_if(is_null)),
            "[]" => Ok(value.throwing().null_if(if assumed.may_be_null {
                is_null.throwing()
            } else {
                is_null
            })),
            "GetValueOrDefault" => {
                let of_type = match assumed.of_type {
                    Type::Bool => Value::bool(false),
                    Type::Int => Value::new(Type::Int, "0"),
                    _ => Value::new(Type::Null, "null"),
                };
                is_set.choose(&value.null_if(is_null), default.unwrap_or(&of_type))
            }
            other => Err(format!("`context.Variables.{other}`")),
        }
    }
}

fn is_identifier(name: &str) -> bool {
    variable_name(name) == name
}

pub(crate) fn field(map: &str, name: &str) -> String {
    if is_identifier(name) { format!("{map}.{name}") } else { format!("{map}[{}]", quote(name)) }
}

fn has(map: &str, name: &str) -> Value {
    match is_identifier(name) {
        true => Value::new(Type::Bool, format!("has({map}.{name})")),
        false => Value::relation(format!("{} in {map}", quote(name))),
    }
}

/// Azure gives each claim as a list of strings.
fn claim(name: &str) -> Value {
    let claim = field("jwt", name);
    let cel = format!("type({claim}) == list ? {claim}.map(v, string(v)) : [string({claim})]");
    Value { level: Level::Choice, ..Value::new(Type::List, cel) }
}

/// Azure's id or title of whichever of `all` the call is for.
fn look_up(variable: &str, all: &[Named], whole: &str) -> Translated<Value> {
    let wanted =
        |named: &Named| if whole.ends_with("Id") { named.id.clone() } else { named.title.clone() };
    let name = if variable == "operation" {
        variable.into()
    } else {
        format!("{variable}.split(\"/\")[1]")
    };
    Ok(match all {
        _ if all.is_empty() && variable == "product" => Value::literal(""),
        _ if all.is_empty() || all.iter().any(|named| wanted(named).is_empty()) => {
            return Err(format!("`{whole}`"));
        }
        [only] => Value::literal(&wanted(only)),
        _ if all.iter().all(|named| named.name == wanted(named)) => Value::new(Type::Text, name),
        _ => {
            let pairs: Vec<_> =
                all.iter().map(|n| format!("{}: {}", quote(&n.name), quote(&wanted(n)))).collect();
            Value::new(Type::Text, format!("{{{}}}[{name}]", pairs.join(", ")))
        }
    })
}
