//! Translates a C# syntax tree into a [`Value`]. Local variables are inlined where they are used.

use std::collections::BTreeMap;

use super::azure_context::AzureContext;
use super::dotnet;
use super::error::Translated;
use super::parse::{Expr, Member, Statement, parse};
use super::translation_context::{CallField, TranslationContext};
use super::value::{Precedence, Type, Value};

const MAX_LENGTH: usize = 4096;
const MAX_DEPTH: usize = 100;
const MAX_STEPS: usize = 20_000;

type Locals = BTreeMap<String, Value>;

pub(crate) struct Translator<'a> {
    azure: AzureContext<'a>,
    steps: usize,
    depth: usize,
}

impl<'a> Translator<'a> {
    pub(crate) fn new(context: &'a TranslationContext<'a>) -> Self {
        Self { azure: AzureContext { context, reads: Vec::new() }, steps: 0, depth: 0 }
    }

    /// The parts of the call that the translated expressions read.
    pub(crate) fn into_reads(self) -> Vec<CallField> {
        self.azure.reads
    }

    /// `text` is `@(...)` or `@{...}`.
    pub(crate) fn expression(&mut self, text: &str) -> Translated<Value> {
        let statements = parse(text)?;
        let value = self.run(&statements.iter().collect::<Vec<_>>(), Locals::new())?;
        match &value.of_type {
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
            Statement::Return(code) => this.value(code, &locals),
            Statement::Set(name, code) => {
                let value = Value { skips_null: false, ..this.value(code, &locals)? };
                if value.cel.contains("uuid()") {
                    return Err("a new `Guid` in a local variable".into());
                }
                locals.insert(name.clone(), value.clone());
                let result = this.run(rest, locals)?;
                if !value.may_throw || result.cel.starts_with(&value.operand(Precedence::Primary)) {
                    return Ok(result);
                }
                // In C# the declaration throws even if the variable is never used, so the CEL has
                // to evaluate the value too.
                let evaluated = Value::relation(format!("[{}].size() == 0", value.cel_or_null()));
                Ok(result.throw_if(&evaluated.throwing()))
            }
            Statement::If(condition, yes, no) => {
                let condition = this.value(condition, &locals)?.required(&Type::Bool)?;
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

    fn value(&mut self, code: &Expr, locals: &Locals) -> Translated<Value> {
        self.bounded(|this| match code {
            Expr::Text(text) => Ok(Value::literal(text)),
            Expr::Number(number) => Ok(Value::new(Type::Int, number.to_string())),
            Expr::Name(name) => Ok(match name.as_str() {
                "true" | "false" => Value::bool(name == "true"),
                "null" => Value::new(Type::Null, "null"),
                name => locals.get(name).cloned().unwrap_or_else(|| Value::object(name)),
            }),
            Expr::List(items) => dotnet::list(&this.values(items, locals)?),
            Expr::Group(inner) => Ok(Value { skips_null: false, ..this.value(inner, locals)? }),
            Expr::Cast(to, inner) => this.cast(to, inner, locals),
            Expr::Unary(operator, inner) => unary(operator, &this.value(inner, locals)?),
            Expr::Binary(operator, left, right) => this.binary(operator, left, right, locals),
            Expr::Choice(parts) => {
                let [condition, yes, no] = &**parts;
                let condition = this.value(condition, locals)?.required(&Type::Bool)?;
                condition.choose(&this.value(yes, locals)?, &this.value(no, locals)?)
            }
            Expr::Member(receiver, member) => this.member(receiver, member, None, locals),
        })
    }

    fn values(&mut self, all: &[Expr], locals: &Locals) -> Translated<Vec<Value>> {
        all.iter().map(|code| self.value(code, locals)).collect()
    }

    /// A translated cast converts nothing. It only says which type a variable is expected to have.
    fn cast(&mut self, to: &str, inner: &Expr, locals: &Locals) -> Translated<Value> {
        let value = match inner {
            Expr::Member(receiver, member) => self.member(receiver, member, Some(to), locals)?,
            Expr::Group(inner) => self.cast(to, inner, locals)?,
            _ => self.value(inner, locals)?,
        };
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
        let (receiver, arguments) =
            (self.value(receiver, locals)?, self.values(&member.arguments, locals)?);
        let of_type = member.of_type.clone().or(cast.filter(|to| *to != "object").map(Into::into));
        let skips_null = member.skips_null || receiver.skips_null;
        let member = Member { name: member.name.clone(), of_type, arguments, skips_null };
        let value = match &receiver.of_type {
            Type::Object(path) => self.azure.member(path, &member)?,
            _ if member.name == "AsJwt" => self.azure.token(&receiver)?,
            _ => dotnet::member(&receiver.non_null(), &member)?,
        };
        if !receiver.may_be_null() {
            Ok(value)
        } else if skips_null || matches!(value.of_type, Type::Object(_)) {
            let null_if = receiver.is_null().logic(true, &value.is_null());
            Ok(Value { skips_null, ..value.non_null().null_if(null_if) })
        } else {
            Ok(value.throw_if(&receiver.is_null()))
        }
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
        let right = self.value(right, locals)?;
        let precedence = match operator {
            "&&" | "||" => {
                return Ok(left
                    .required(&Type::Bool)?
                    .logic(operator == "||", &right.required(&Type::Bool)?));
            }
            "??" => return left.or_else(&right),
            "==" => return left.equals(&right),
            "!=" => return Ok(left.equals(&right)?.not()),
            "+" if left.of_type == Type::Text || right.of_type == Type::Text => {
                return left.append(&right);
            }
            "+" | "-" => Precedence::Sum,
            "*" | "/" | "%" => Precedence::Product,
            _ => Precedence::Relation,
        };
        if [&left, &right].iter().any(|side| side.of_type != Type::Int || side.may_be_null()) {
            return Err(format!("`{operator}` on what is no whole number"));
        }
        let value = left.infix(
            operator,
            &right,
            precedence,
            if precedence == Precedence::Relation { Type::Bool } else { Type::Int },
        );
        Ok(if matches!(operator, "/" | "%") { value.throwing() } else { value })
    }
}

fn unary(operator: &str, value: &Value) -> Translated<Value> {
    match (operator, value.number()) {
        ("!", _) => Ok(value.required(&Type::Bool)?.not()),
        (_, Some(number)) => Ok(Value {
            precedence: Precedence::Product,
            ..Value::new(Type::Int, (-number).to_string())
        }),
        _ => Ok(Value::new(Type::Int, "0").infix(
            "-",
            &value.required(&Type::Int)?,
            Precedence::Sum,
            Type::Int,
        )),
    }
}
