//! Translates Azure's `context` object into the variables and functions of keygate's expressions.

use super::dotnet;
use super::error::Translated;
use super::parse::Member;
use super::translation_context::{CallField, NamedResource, TranslationContext};
use super::value::{Precedence, Type, Value, quote};
use crate::secrecy::{is_secret_field, is_secret_name};

/// Whether Azure treats this header as one value. It splits every other header at its commas.
pub(crate) fn is_single_valued(header: &str) -> bool {
    let all = "user-agent www-authenticate proxy-authenticate cookie set-cookie warning date expires \
        if-modified-since if-unmodified-since last-modified retry-after";
    all.split_whitespace().any(|name| name.eq_ignore_ascii_case(header))
}

/// The CEL identifier for an Azure variable, whose name may be any text.
pub(crate) fn variable_name(name: &str) -> String {
    let reserved = "true false null in as break const continue else for function if import let loop \
        package namespace return var void while never_set request_id";
    let escape = |c: char| match c {
        '-' => "__".into(),
        c if c.is_ascii_alphanumeric() || c == '_' => c.into(),
        c => format!("_{:x}_", u32::from(c)),
    };
    let name: String = name.chars().map(escape).collect();
    let is_generated = name.contains("_branch");
    let is_taken = is_generated || reserved.split_whitespace().any(|word| word == name);
    if is_taken || !name.starts_with(|c: char| c.is_ascii_alphabetic()) {
        format!("_{name}")
    } else {
        name
    }
}

/// Translates the members of Azure's `context`, and records which parts of the call they read.
pub(super) struct AzureContext<'a> {
    pub context: &'a TranslationContext<'a>,
    pub reads: Vec<CallField>,
}

impl AzureContext<'_> {
    /// Translates a member of the object at `path`.
    pub(super) fn member(&mut self, path: &str, member: &Member<Value>) -> Translated<Value> {
        let full_path = format!("{path}.{}", member.name);
        let text = |cel: &str| Value::new(Type::Text, cel);
        let absent = |name: &str, may_be: bool| match may_be {
            true => Value::equality(name, "\"\""),
            false => Value::bool(false),
        };
        let context = self.context;
        Ok(match full_path.strip_prefix("context.").unwrap_or(&full_path) {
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
            | "Jwt.Claims" => Value::object(&full_path),
            "Response" | "Response.Headers" if context.is_outbound => Value::object(&full_path),
            "Product" => {
                Value::object(&full_path).null_if(absent("product", !context.is_in_product))
            }
            "Subscription" => {
                Value::object(&full_path).null_if(absent("subscription", context.may_have_no_key))
            }
            "Request.Method" => self.record_read(CallField::Method, text("request.method")),
            "RequestId" => self.record_read(CallField::RequestId, text("vars.request_id")),
            "Request.IpAddress" => text("request.clientIp"),
            "Request.OriginalUrl.Host" => text("request.host"),
            "Request.OriginalUrl.Path" => text("request.path"),
            "Request.OriginalUrl.Scheme" => text("request.scheme"),
            "Response.StatusCode" => Value::new(Type::Int, "response.status"),
            "Subscription.Id" if context.keeps_subscription_ids => {
                text("subscription.split(\"/\")[1]")
            }
            "Api.Id" | "Api.Name" => azure_id_or_title("api", context.apis, &full_path)?,
            "Product.Id" | "Product.Name" => {
                azure_id_or_title("product", context.products, &full_path)?
            }
            "Operation.Id" | "Operation.Name" => {
                azure_id_or_title("operation", context.operations, &full_path)?
            }
            "Jwt.Subject" => text("jwt.sub").null_if(has("jwt", "sub").not()),
            "Jwt.Issuer" => text("jwt.iss").null_if(has("jwt", "iss").not()),
            "Jwt.Id" => text("jwt.jti").null_if(has("jwt", "jti").not()),
            "Jwt.Audiences" => {
                has("jwt", "aud").choose(&claim("aud"), &Value::new(Type::List, "[]"))?
            }
            _ if path.starts_with("context") || path.starts_with("Jwt") => {
                self.dictionary(path, member).unwrap_or_else(|| Err(format!("`{full_path}`")))?
            }
            _ => dotnet::static_member(path, member)?,
        })
    }

    fn record_read(&mut self, call_field: CallField, value: Value) -> Value {
        self.reads.push(call_field);
        value
    }

    /// Translates `AsJwt()`, which checks no signature. keygate has an equivalent only for the
    /// token that `validateJwt` has validated.
    pub(super) fn token(&mut self, text: &Value) -> Translated<Value> {
        let authorization = r#"header("Authorization")"#.to_lowercase();
        let cel = text.cel.to_lowercase();
        let last = format!(r#".split(" ")[{authorization}.split(" ").size() - 1]"#);
        let backend_choices =
            ["", r#".split(" ")[1]"#, r#".replace("bearer ", "")"#, ".substring(7)", &last];
        match cel.strip_prefix(&authorization).is_some_and(|rest| backend_choices.contains(&rest)) {
            true => {
                Ok(self.record_read(CallField::Token("authorization".into()), Value::object("Jwt")))
            }
            false => Err("`AsJwt` on what is not the validated token".into()),
        }
    }

    /// Translates a lookup in a dictionary. `None` if `path` is not a dictionary, or `member` is
    /// not a lookup.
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
            "context.Request.Headers" => {
                self.record_read(CallField::Header(lower), blank("header"))
            }
            "context.Response.Headers" => {
                self.record_read(CallField::ResponseHeader(lower), blank("responseHeader"))
            }
            "context.Request.Url.Query" => {
                self.record_read(CallField::Query(lower), blank("query"))
            }
            "context.Request.OriginalUrl.Query" => {
                self.record_read(CallField::OriginalQuery(lower), blank("query"))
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
            "[]" if is_single_valued(key) => dotnet::list(&[entry]),
            "[]" => entry
                .required(&Type::Text)
                .map(|all| all.method("split", &[&Value::literal(",")], Type::List)),
            _ => return None,
        })
    }

    fn parameter(&self, name: &str) -> Value {
        let value = |name| Value {
            uses_only_parameters: true,
            ..Value::new(Type::Text, field("request.params", name))
        };
        match self
            .context
            .parameters
            .map(|all| all.iter().find(|known| known.eq_ignore_ascii_case(name)))
        {
            Some(Some(known)) => value(known),
            Some(None) => Value::literal("").null_if(Value::bool(true)),
            None => value(name).null_if(has("request.params", name).not()),
        }
    }

    /// Records the type that the expression assumes for the variable. `effective_policy::verify`
    /// later checks that type against the policies that set the variable.
    fn variable(
        &mut self,
        key: &str,
        member: &Member<Value>,
        default: Option<&Value>,
    ) -> Translated<Value> {
        let name = variable_name(key);
        let mut assumed = self.context.variables.get(&name).cloned().unwrap_or_default();
        let of_default =
            default.map(|default| default.of_type.clone()).filter(|of| *of != Type::Null);
        let requested_type =
            member.of_type.as_deref().map(dotnet::named_type).transpose()?.or(of_default);
        assumed.of_type = requested_type.unwrap_or(assumed.of_type);
        self.reads.push(CallField::Variable(name.clone(), assumed.clone()));
        if let Type::Object(class) = &assumed.of_type {
            return match class == "Jwt" && member.name != "ContainsKey" {
                true => Ok(self
                    .record_read(CallField::Token(format!("vars.{name}")), Value::object("Jwt"))),
                false => Err("a variable that holds an object".into()),
            };
        }
        let cel = format!("vars.{name}");
        let is_null =
            if assumed.may_be_null { Value::equality(&cel, "null") } else { Value::bool(false) };
        let value =
            Value { is_secret: assumed.is_secret, ..Value::new(assumed.of_type.clone(), cel) };
        let is_always_set = self.context.always_set.contains(&name);
        let is_set = if is_always_set { Value::bool(true) } else { has("vars", &name) };
        match member.name.as_str() {
            "ContainsKey" => Ok(is_set),
            "[]" if is_always_set => Ok(value.null_if(is_null)),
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
    Value { precedence: Precedence::Choice, ..Value::new(Type::List, cel) }
}

/// Azure's id or title of the call's Api, Product or operation, which is one of `all`.
fn azure_id_or_title(variable: &str, all: &[NamedResource], full_path: &str) -> Translated<Value> {
    let wanted = |named: &NamedResource| {
        if full_path.ends_with("Id") { named.id.clone() } else { named.title.clone() }
    };
    let name = if variable == "operation" {
        variable.into()
    } else {
        format!("{variable}.split(\"/\")[1]")
    };
    Ok(match all {
        _ if all.is_empty() && variable == "product" => Value::literal(""),
        _ if all.is_empty() || all.iter().any(|named| wanted(named).is_empty()) => {
            return Err(format!("`{full_path}`"));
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
