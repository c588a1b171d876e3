//! Translates a C# syntax tree into a [`Value`]. Local variables are inlined where they are used.

mod edits;

use std::collections::{BTreeMap, BTreeSet};

use super::azure_context::AzureContext;
use super::error::Translated;
use super::parse::{Expr, Member, Statement, parse};
use super::translation_context::{CallField, TranslationContext};
use super::value::{Change, Precedence, Type, Value};
use super::{dotnet, json, last_error, operators};

const MAX_LENGTH: usize = 4096;
const MAX_DEPTH: usize = 100;
const MAX_STEPS: usize = 20_000;

type Locals = BTreeMap<String, Value>;

pub(crate) struct Translator<'a> {
    azure: AzureContext<'a>,
    steps: usize,
    depth: usize,
    /// What the `out` arguments of the present statement have set.
    outs: Locals,
    /// Whether the code that is being translated may be skipped by `&&`, `||`, `??` or `? :`.
    may_be_skipped: bool,
    /// The objects that are known by a second name, or lie within another. A change would reach both.
    shared: BTreeSet<String>,
    /// For [`Self::edits`]: whose body is replaced, and the changes that each `return` has made.
    edits: Option<(&'a str, Vec<Vec<Change>>)>,
}

impl<'a> Translator<'a> {
    pub(crate) fn new(context: &'a TranslationContext<'a>) -> Self {
        let azure = AzureContext { context, reads: Vec::new(), notes: Vec::new() };
        let (outs, shared) = Default::default();
        Self { azure, steps: 0, depth: 0, outs, may_be_skipped: false, shared, edits: None }
    }

    /// The parts of the call that the translated expressions read, and notes on where they differ.
    pub(crate) fn finish(self) -> (Vec<CallField>, Vec<String>) {
        (self.azure.reads, self.azure.notes)
    }

    /// `text` is `@(...)` or `@{...}`.
    pub(crate) fn expression(&mut self, text: &str) -> Translated<Value> {
        let statements = parse(text)?;
        let is_tested =
            |name: &&str| text.contains("LastError") && text.contains(&format!("\"{name}\""));
        if let Some(name) = last_error::FINER.into_iter().find(is_tested) {
            return Err(format!("the error `{name}`, which keygate does not tell from others"));
        }
        let value = self.run(&statements.iter().collect::<Vec<_>>(), Locals::new())?;
        match &value.of_type {
            Type::Object(path) if path == json::CHANGED => Err(path.clone()),
            Type::Object(path) => Err(format!("`{path}`")),
            _ => Ok(value),
        }
    }

    pub(crate) fn condition(&mut self, text: &str) -> Translated<Value> {
        self.expression(text)?.required(&Type::Bool)
    }

    fn bounded(&mut self, work: impl FnOnce(&mut Self) -> Translated<Value>) -> Translated<Value> {
        self.steps += 1;
        if self.steps > MAX_STEPS || self.depth >= MAX_DEPTH {
            return Err("too much code".into());
        }
        self.depth += 1;
        let value = work(self);
        self.depth -= 1;
        let is_short = |value: &Value| value.cel.len().max(value.is_null().cel.len()) <= MAX_LENGTH;
        value.and_then(|value| is_short(&value).then_some(value).ok_or("too much code".into()))
    }

    /// The statements after an `if` are translated once for each of its branches.
    fn run(&mut self, statements: &[&Statement], mut locals: Locals) -> Translated<Value> {
        let (first, rest) = statements.split_first().ok_or("a block that may not return")?;
        self.bounded(|this| match first {
            Statement::Return(code) => {
                this.evaluate(code, &mut locals).and_then(|value| this.returned(value))
            }
            Statement::Change(target, value) => {
                let value =
                    value.as_ref().map(|code| this.evaluate(code, &mut locals)).transpose()?;
                let throws = this.change(target, value, &mut locals)?;
                Ok(this.run(rest, locals)?.throw_if(&throws))
            }
            Statement::Set(name, code) => {
                let value = Value { skips_null: false, ..this.evaluate(code, &mut locals)? };
                if matches!(code, Expr::Name(_) | Expr::Cast(..) | Expr::Group(_))
                    && this.shared.contains(root_name(code))
                {
                    this.shared.insert(name.clone());
                }
                if value.cel.contains("uuid()") {
                    return Err("a new `Guid` in a local variable".into());
                }
                locals.insert(name.clone(), value.clone());
                let result = this.run(rest, locals)?;
                let is_object = matches!(value.of_type, Type::Object(_));
                if !value.may_throw
                    || is_object && value.cel.is_empty()
                    || result.cel.starts_with(&value.operand(Precedence::Primary))
                {
                    return Ok(result);
                }
                // In C# the declaration throws even if the variable is never used, so the CEL has
                // to evaluate the value too.
                let evaluated = Value::relation(format!("[{}].size() == 0", value.cel_or_null()));
                Ok(result.throw_if(&evaluated.throwing()))
            }
            Statement::If(condition, yes, no) => {
                let condition = this.evaluate(condition, &mut locals)?.required(&Type::Bool)?;
                let mut branch = |body: &[Statement]| {
                    this.run(
                        &body.iter().chain(rest.iter().copied()).collect::<Vec<_>>(),
                        locals.clone(),
                    )
                };
                match condition.constant_bool() {
                    Some(holds) => branch(if holds { yes } else { no }),
                    None => condition.choose(&branch(yes)?, &branch(no)?),
                }
            }
        })
    }

    /// Translates a statement's expression, which may set variables through `out`.
    fn evaluate(&mut self, code: &Expr, locals: &mut Locals) -> Translated<Value> {
        let value = self.value(code, locals);
        locals.append(&mut self.outs);
        value
    }

    fn skippable(&mut self, code: &Expr, locals: &Locals) -> Translated<Value> {
        let outer = std::mem::replace(&mut self.may_be_skipped, true);
        let value = self.value(code, locals);
        self.may_be_skipped = outer;
        value
    }

    fn local(&self, name: &str, locals: &Locals) -> Value {
        self.outs.get(name).or(locals.get(name)).cloned().unwrap_or_else(|| Value::object(name))
    }

    fn value(&mut self, code: &Expr, locals: &Locals) -> Translated<Value> {
        self.bounded(|this| match code {
            Expr::Text(text) => Ok(Value::literal(text)),
            Expr::Number(number) => Ok(Value::new(Type::Int, number.to_string())),
            Expr::Name(name) => Ok(match name.as_str() {
                "true" | "false" => Value::bool(name == "true"),
                "null" => Value::new(Type::Null, "null"),
                name => {
                    let value = this.local(name, locals);
                    this.shared.extend(
                        (value.changes.is_some() && json::is_json(&value)).then(|| name.into()),
                    );
                    value
                }
            }),
            Expr::Object(fields) => {
                fields.iter().try_fold(json::new_object(Vec::new())?, |object, (name, value)| {
                    let name =
                        this.value(name, locals)?.text.ok_or("a field's name that it works out")?;
                    json::changed(&object, (vec![name], Some(this.value(value, locals)?)))
                })
            }
            Expr::New(class, items) if class == "JArray" => {
                json::new_array(&this.values(items, locals)?)
            }
            Expr::New(class, _) => Err(format!("`new {class}`")),
            Expr::Out(_) => Err("`out`".into()),
            Expr::List(items) => dotnet::list(&this.values(items, locals)?),
            Expr::Group(inner) => Ok(Value { skips_null: false, ..this.value(inner, locals)? }),
            Expr::Cast(to, inner) => this.cast(to, inner, locals),
            Expr::Unary(operator, inner) => operators::unary(operator, &this.value(inner, locals)?),
            Expr::Binary(operator, left, right) => this.binary(operator, left, right, locals),
            Expr::Choice(parts) => {
                let [condition, yes, no] = &**parts;
                let condition = this.value(condition, locals)?.required(&Type::Bool)?;
                condition.choose(&this.skippable(yes, locals)?, &this.skippable(no, locals)?)
            }
            Expr::Member(receiver, member) => this.member(receiver, member, None, locals),
        })
    }

    fn values(&mut self, all: &[Expr], locals: &Locals) -> Translated<Vec<Value>> {
        all.iter().map(|code| self.value(code, locals)).collect()
    }

    /// A cast converts only JSON. Otherwise it says which type a variable is expected to have.
    fn cast(&mut self, to: &str, inner: &Expr, locals: &Locals) -> Translated<Value> {
        let value = match inner {
            Expr::Member(receiver, member) => self.member(receiver, member, Some(to), locals)?,
            Expr::Group(inner) => self.cast(to, inner, locals)?,
            _ => self.value(inner, locals)?,
        };
        if json::is_json(&value) {
            return json::converted(&value, to);
        }
        let fits = to == "object"
            || value.of_type == Type::Null
            || dotnet::named_type(to) == Ok(value.of_type.clone());
        fits.then_some(value).ok_or_else(|| format!("a cast to `{to}`"))
    }

    fn member(
        &mut self,
        receiver: &Expr,
        member: &Member<Expr>,
        cast: Option<&str>,
        locals: &Locals,
    ) -> Translated<Value> {
        if let Some(value) = self.special_call(receiver, member, locals)? {
            return Ok(value);
        }
        let receiver = match receiver {
            Expr::Name(name) if locals.contains_key(name) => self.local(name, locals),
            other => self.value(other, locals)?,
        };
        let arguments = self.values(&member.arguments, locals)?;
        let of_type = member.of_type.clone().or(cast.filter(|to| *to != "object").map(Into::into));
        let skips_null = member.skips_null || receiver.skips_null;
        let member = Member { name: member.name.clone(), of_type, arguments, skips_null };
        let value = match &receiver.of_type {
            _ if json::is_json(&receiver) => json::member(&receiver.non_null(), &member)?,
            Type::Object(path) => self.azure.member(&receiver, path, &member)?,
            _ if member.name == "AsJwt" => return self.azure.token(&receiver),
            _ => dotnet::member(&receiver.non_null(), &member)?,
        };
        let fails_anyway =
            receiver.throws_if_null || member.name == "As" && value.of_type == Type::Json;
        if !receiver.may_be_null() || fails_anyway && !skips_null {
            Ok(value)
        } else if skips_null || matches!(value.of_type, Type::Object(_)) {
            let null_if = receiver.is_null().logic(true, &value.is_null());
            Ok(Value { skips_null, ..value.non_null().null_if(null_if) })
        } else {
            Ok(value.throw_if(&receiver.is_null()))
        }
    }

    /// `TryParse` and `TryGetValue`, which set a variable, and `Contains` on a list of numbers.
    fn special_call(
        &mut self,
        receiver: &Expr,
        member: &Member<Expr>,
        locals: &Locals,
    ) -> Translated<Option<Value>> {
        let (name, (found, value)) = match (&*member.name, &member.arguments[..], receiver) {
            ("Contains", [item], Expr::List(items))
                if matches!(items[..], [Expr::Number(_), ..]) =>
            {
                let (item, items) = (self.value(item, locals)?, self.values(items, locals)?);
                let or_equal =
                    |any: Value, own: &Value| Ok::<_, String>(any.logic(true, &item.equals(own)?));
                return items.iter().try_fold(Value::bool(false), or_equal).map(Some);
            }
            ("TryParse", [text, Expr::Out(name)], Expr::Name(class))
                if class == "int" || class == "Int32" =>
            {
                (name, dotnet::try_parse(&self.value(text, locals)?)?)
            }
            ("TryGetValue", [key, Expr::Out(name)], _) => {
                let mut call = |method: &str| {
                    let member = Member {
                        name: method.into(),
                        arguments: vec![key.clone()],
                        ..member.clone()
                    };
                    self.member(receiver, &member, None, locals)
                };
                let found = call("ContainsKey")?;
                (
                    name,
                    (found.clone(), found.choose(&call("[]")?, &Value::new(Type::Null, "null"))?),
                )
            }
            _ => return Ok(None),
        };
        if self.may_be_skipped && (locals.contains_key(name) || self.outs.contains_key(name)) {
            return Err("`out` for a variable that may keep its earlier value".into());
        }
        self.outs.insert(name.clone(), value);
        Ok(Some(found))
    }

    fn binary(
        &mut self,
        operator: &str,
        left: &Expr,
        right: &Expr,
        locals: &Locals,
    ) -> Translated<Value> {
        let left = self.value(left, locals)?;
        if matches!((operator, left.constant_bool()), ("&&", Some(false)) | ("||", Some(true))) {
            return Ok(left);
        }
        let right = match operator {
            "&&" | "||" | "??" => self.skippable(right, locals)?,
            _ => self.value(right, locals)?,
        };
        operators::binary(operator, left, right)
    }
}

/// What lies within any casts and parentheses.
fn bare(code: &Expr) -> &Expr {
    if let Expr::Cast(_, inner) | Expr::Group(inner) = code { bare(inner) } else { code }
}

/// An empty string unless `code` is a name.
fn root_name(code: &Expr) -> &str {
    if let Expr::Name(name) = bare(code) { name } else { "" }
}
