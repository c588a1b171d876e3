//! Translates Azure's `context` object into the variables and functions of keygate's expressions.

use http::StatusCode;

use super::cel::{field, has, table, variable_name};
use super::error::Translated;
use super::parse::Member;
use super::translation_context::{CallField, NamedResource, TranslationContext, VALIDATED_HEADER};
use super::value::{Type, Value, quote};
use super::{caller, dotnet, json, last_error, token};
use crate::finding::code_span;
use crate::secrecy::{is_secret_field, is_secret_name};

/// Stands for `context.Subscription.Key` in a counter's key, so that both keys share the counter.
pub(crate) const KEY_AS_COUNTER: &str = r#"("key:" + subscription)"#;
const DEFAULT_REGION: &str = "keygate";
const DEFAULT_SERVICE: &str = "keygate";

/// Whether Azure treats this header as one value. It splits every other header at its commas.
pub(crate) fn is_single_valued(header: &str) -> bool {
    let all = "user-agent www-authenticate proxy-authenticate cookie set-cookie warning date expires \
        if-modified-since if-unmodified-since last-modified retry-after";
    all.split_whitespace().any(|name| name.eq_ignore_ascii_case(header))
}

/// Translates the members of Azure's `context`, and records which parts of the call they read.
pub(super) struct AzureContext<'a> {
    pub context: &'a TranslationContext<'a>,
    pub reads: Vec<CallField>,
    /// Where the translation differs from Azure.
    pub notes: Vec<String>,
}

impl AzureContext<'_> {
    /// Translates a member of `receiver`, which is the object at `path`.
    pub(super) fn member(
        &mut self,
        receiver: &Value,
        path: &str,
        member: &Member<Value>,
    ) -> Translated<Value> {
        let full_path = format!("{path}.{}", member.name);
        let unknown = || format!("`{full_path}`");
        let within = || Value { of_type: Type::Object(full_path.clone()), ..receiver.non_null() };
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
            | "Deployment" => Value::object(&full_path),
            "Jwt.Claims" | "IResponse.Body" | "IResponse.Headers" => within(),
            "Response" | "Response.Headers" | "Response.Body" if context.has_response => {
                Value::object(&full_path)
            }
            "LastError" => Value::object(&full_path).null_if(Value::bool(!context.has_error)),
            "User" => Value::object(&full_path).null_if(caller::has_no_user()),
            "Request.Body" => Value::object(&full_path).null_if(self.has_no_body()),
            "Request.HasBody" => self.has_no_body().not(),
            "Request.Body.As" => self.body("request", CallField::Body, member)?,
            "Response.Body.As" => self.body("response", CallField::ResponseBody, member)?,
            "IResponse.Body.As" => {
                json::body(&receiver.cel, member.of_type.as_deref().unwrap_or_default())?
            }
            "IResponse.StatusCode" => {
                Value::from_parts(Type::Int, format!("{}.status", receiver.cel), &[receiver])
            }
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
            "Request.Url.Path" => {
                let base = fact("api", context.apis, "BackendPath").ok_or_else(unknown)?;
                self.record_read(CallField::BackendPath, base.append(&text("request.rest"))?)
            }
            "Response.StatusCode" => match context.status {
                Some(status) => Value::int(status.cast_signed()),
                None if context.has_error => {
                    self.record_read(CallField::Status, last_error::status())
                }
                None => {
                    self.record_read(CallField::Status, Value::new(Type::Int, "response.status"))
                }
            },
            "Response.StatusReason" => {
                let status =
                    context.status.and_then(|own| StatusCode::from_u16(own.try_into().ok()?).ok());
                Value::literal(status.ok_or_else(unknown)?.canonical_reason().unwrap_or_default())
            }
            "Subscription.Key" | "Subscription.PrimaryKey" if context.is_counter_key => {
                text(KEY_AS_COUNTER)
            }
            "Subscription.Key" => self.subscription_key().ok_or_else(unknown)?,
            "Api.Id" | "Api.Name" | "Api.Path" | "Api.Version" | "Api.Revision" => {
                fact("api", context.apis, &member.name).ok_or_else(unknown)?
            }
            "Product.Id" | "Product.Name" => {
                fact("product", context.products, &member.name).ok_or_else(unknown)?
            }
            "Operation.Id" | "Operation.Name" | "Operation.Method" | "Operation.UrlTemplate" => {
                fact("operation", context.operations, &member.name).ok_or_else(unknown)?
            }
            "Deployment.Region" => {
                self.setting(&full_path, &context.estate.region, DEFAULT_REGION, "--region")
            }
            "Deployment.ServiceName" | "Deployment.ServiceId" => {
                let name = self.setting(
                    &full_path,
                    &context.estate.service_name,
                    DEFAULT_SERVICE,
                    "--service-name",
                );
                if member.name == "ServiceId" {
                    name
                } else {
                    name.append(&Value::literal(".azure-api.net"))?
                }
            }
            "Deployment.GatewayId" => Value::literal("managed"),
            "Jwt.Subject" => token::text_claim(receiver, "sub"),
            "Jwt.Issuer" => token::text_claim(receiver, "iss"),
            "Jwt.Id" => token::text_claim(receiver, "jti"),
            "Jwt.Audiences" => token::has_claim(receiver, "aud")
                .choose(&token::claim(receiver, "aud"), &Value::new(Type::List, "[]"))?,
            own if path == "context.Subscription" || path == "context.User" => {
                let (value, note) = caller::member(&context.estate, own).ok_or_else(unknown)??;
                self.notes.extend(note);
                value
            }
            _ if path == "context.LastError" && !context.has_error => Value::literal(""),
            _ if path == "context.LastError" => {
                self.notes.push(last_error::NOTE.into());
                last_error::member(&member.name).ok_or_else(unknown)?
            }
            _ if ["context", "Jwt", "IResponse"].iter().any(|start| path.starts_with(start)) => {
                self.dictionary(receiver, path, member).ok_or_else(unknown)??
            }
            _ => dotnet::static_member(path, member)?,
        })
    }

    fn record_read(&mut self, call_field: CallField, value: Value) -> Value {
        self.reads.push(call_field);
        value
    }

    fn has_no_body(&mut self) -> Value {
        let is_empty = r#"(hasHeader("Content-Length") ? header("Content-Length") == "0" : request.body == "")"#;
        self.record_read(CallField::Body, Value::new(Type::Bool, is_empty).throwing())
    }

    fn body(&mut self, owner: &str, read: CallField, member: &Member<Value>) -> Translated<Value> {
        if member.arguments.first().and_then(Value::constant_bool) != Some(true) {
            self.notes.push(
                "Reading a body leaves it in place here, even without `preserveContent`.".into(),
            );
        }
        Ok(self
            .record_read(read, json::body(owner, member.of_type.as_deref().unwrap_or_default())?))
    }

    /// The key that the caller has sent. `None` if the Apis take it under different names.
    fn subscription_key(&mut self) -> Option<Value> {
        let [header, query] =
            ["KeyHeader", "KeyQuery"].map(|name| fact("api", self.context.apis, name)?.text);
        let (header, query) = header.zip(query)?;
        self.reads.extend([
            CallField::OriginalHeader(header.to_lowercase()),
            CallField::OriginalQuery(query.to_lowercase()),
        ]);
        self.notes.push("`context.Subscription.Key` is empty for a key to all APIs, unless the Api is in an admin namespace.".into());
        let (header, query) = (quote(&header), quote(&query));
        let cel = format!("(hasHeader({header}) ? header({header}) : query({query}))");
        Some(Value { is_secret: true, ..Value::new(Type::Text, cel) })
    }

    fn setting(&mut self, name: &str, value: &Option<String>, default: &str, flag: &str) -> Value {
        let source = if value.is_some() { "" } else { ", since the export does not say" };
        let value = value.as_deref().unwrap_or(default);
        self.notes
            .push(format!("`{name}` goes by {}{source}. `{flag}` sets that.", code_span(value)));
        Value::literal(value)
    }

    /// Translates `AsJwt()`. The claims of a token that has been validated need no decoding.
    pub(super) fn token(&mut self, text: &Value) -> Translated<Value> {
        if token::is_authorization(text) && self.context.variables.contains_key(VALIDATED_HEADER) {
            return Ok(
                self.record_read(CallField::Token("authorization".into()), token::of_claims("jwt"))
            );
        }
        Ok(token::decoded(&text.as_text()?))
    }

    /// Translates a lookup in a dictionary. `None` if `path` is not a dictionary, or `member` is
    /// not a lookup.
    fn dictionary(
        &mut self,
        receiver: &Value,
        path: &str,
        member: &Member<Value>,
    ) -> Option<Translated<Value>> {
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
            "IResponse.Headers" => {
                let all = format!("{}.headers", receiver.cel);
                Value::from_parts(Type::Text, field(&all, &lower), &[receiver])
                    .null_if(has(&all, &lower).not())
            }
            "Jwt.Claims" => token::claim(receiver, key)
                .method("join", &[&Value::literal(",")], Type::Text)
                .null_if(token::has_claim(receiver, key).not()),
            _ => return None,
        };
        Some(match member.name.as_str() {
            "ContainsKey" => Ok(entry.is_null().not()),
            "GetValueOrDefault" => {
                default.map_or(Ok(entry.clone()), |default| entry.or_else(default))
            }
            "[]" if path == "Jwt.Claims" => Ok(token::claim(receiver, key).throwing()),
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
        match (&assumed.constant, &assumed.of_type) {
            (Some(_), _) if member.name == "ContainsKey" => return Ok(Value::bool(true)),
            (Some(constant), _) => return Ok(Value::clone(constant)),
            (_, Type::Object(class)) if class == "Jwt" && member.name != "ContainsKey" => {
                return Ok(self.record_read(
                    CallField::Token(format!("vars.{name}")),
                    token::of_claims("jwt"),
                ));
            }
            (_, Type::Object(class)) if class != "IResponse" => {
                return Err("a variable that holds an object".into());
            }
            _ => {}
        }
        let cel = format!("vars.{name}");
        let is_null =
            if assumed.may_be_null { Value::equality(&cel, "null") } else { Value::bool(false) };
        let value =
            Value { is_secret: assumed.is_secret, ..Value::new(assumed.of_type.clone(), cel) };
        let is_always_set = self.context.always_set.contains(&name);
        let is_set = match self.context.variables.contains_key(&name) {
            _ if is_always_set => Value::bool(true),
            false if self.context.status.is_some() => Value::bool(false),
            _ => has("vars", &name),
        };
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

/// What Azure has as `member` of the call's Api, Product or operation, which is one of `all`.
fn fact(variable: &str, all: &[NamedResource], member: &str) -> Option<Value> {
    let wanted = |named: &'_ NamedResource| match member {
        "Id" => Some(named.id.clone()).filter(|id| !id.is_empty()),
        "Name" => Some(named.title.clone()).filter(|title| !title.is_empty()),
        _ => named.facts.get(member).cloned(),
    };
    let rows =
        all.iter().map(|named| Some((&*named.name, wanted(named)?))).collect::<Option<Vec<_>>>()?;
    let name = if variable == "operation" {
        variable.into()
    } else {
        format!("{variable}.split(\"/\")[1]")
    };
    Some(match &rows[..] {
        [] if variable == "product" => Value::literal(""),
        [] => return None,
        [(_, first), ..] if rows.iter().all(|(_, own)| own == first) => Value::literal(first),
        _ if rows.iter().all(|(name, own)| name == own) => Value::new(Type::Text, name),
        _ => Value::new(
            Type::Text,
            format!("{}[{name}]", table(rows.iter().map(|(name, own)| (*name, &**own)))),
        ),
    })
}
