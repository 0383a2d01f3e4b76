//! Calls of functions, with the special syntax that some have, and windows.

use windrow_codec::{Result, SqlState};

use super::Parser;
use super::expr::{Level, call};
use crate::ast::{Call, Exclusion, Expr, ExprKind, Frame, FrameBound, FrameUnit, Name, SortKey, Window};
use crate::lexer::LiteralKind;
use crate::syntax_error;

const WINDOWING_ERROR: SqlState = SqlState("42P20");

impl Parser<'_> {
    /// Reads from after the opening bracket.
    pub(super) fn call(&mut self, name: Name) -> Result<ExprKind> {
        let start = self.start();
        let special = match if name.len() == 1 { name[0].as_str() } else { "" } {
            word @ ("cast" | "try_cast" | "safe_cast") => {
                let operand = self.expr()?.into();
                self.expect("as")?;
                ExprKind::Cast { operand, to: self.type_name()?.into(), is_lenient: word != "cast" }
            }
            "extract" if self.symbol(1) == "from" => {
                let field = self.name()?;
                let field = self.text_at(field, start);
                self.expect("from")?;
                call("extract", vec![field, self.expr()?])
            }
            "position" => {
                let part = self.above(Level::Membership)?;
                self.expect_any(&["in", ","])?;
                call("position", vec![self.expr()?, part])
            }
            "trim" => self.trim()?,
            word @ ("substring" | "substr" | "overlay") if self.symbol(1) != "=>" => call(word, self.parts_of_text()?),
            "normalize" => {
                let text = self.expr()?;
                let form = self.after(",", |parser| parser.expect_any(&["nfc", "nfd", "nfkc", "nfkd"]))?;
                call("normalize", vec![text, self.text_at(form.unwrap_or("nfc").into(), start)])
            }
            _ => return self.plain_call(name).map(|call| ExprKind::Call(call.into())),
        };
        self.expect(")").map(|()| special)
    }

    fn trim(&mut self) -> Result<ExprKind> {
        let function = match self.eat_any(&["leading", "trailing", "both"]) {
            Some("leading") => "ltrim",
            Some("trailing") => "rtrim",
            _ => "btrim",
        };
        let mut arguments = if self.is("from") { Vec::new() } else { self.list(Self::expr)? };
        arguments.splice(..0, self.list_after("from", Self::expr)?);
        Ok(call(function, arguments))
    }

    /// The arguments of SUBSTRING or OVERLAY, which key words may part.
    fn parts_of_text(&mut self) -> Result<Vec<Expr>> {
        let start = self.start();
        let mut arguments = vec![self.expr()?];
        while let Some(word) = self.eat_any(&[",", "from", "for", "placing", "similar", "escape"]) {
            let argument = self.expr()?;
            if word == "for" && arguments.len() == 1 {
                let first = self.after("from", Self::expr)?;
                let one =
                    crate::ast::Constant { kind: LiteralKind::Int, text: "1".into(), is_negative: false, number: None };
                arguments.push(first.unwrap_or_else(|| self.since(start, ExprKind::Literal(one))));
            }
            arguments.push(argument);
        }
        Ok(arguments)
    }

    fn plain_call(&mut self, name: Name) -> Result<Call> {
        let mut call =
            Call { name, is_distinct: self.eat_any(&["distinct", "all"]) == Some("distinct"), ..Call::default() };
        if !self.is(")") && (call.is_distinct || !self.eat("*")) {
            call.arguments = self.list(|parser| {
                call.is_variadic |= parser.eat("variadic");
                if parser.is_name(0) && ["=>", ":="].contains(&parser.symbol(1)) {
                    call.argument_names.push(parser.name()?);
                    parser.advance();
                } else if !call.argument_names.is_empty() {
                    return Err(syntax_error("positional argument cannot follow named argument"));
                }
                parser.expr()
            })?;
        }
        let treats_nulls =
            |parser: &mut Self| parser.eat_any(&["ignore nulls", "respect nulls"]) == Some("ignore nulls");
        call.ignores_nulls = treats_nulls(self);
        call.order = self.list_after("order by", Self::sort_key)?;
        self.expect(")")?;
        if self.eat("within group ( order by") {
            if !call.order.is_empty() || call.is_distinct {
                return Err(syntax_error("WITHIN GROUP goes with neither ORDER BY nor DISTINCT"));
            }
            call.is_within_group = true;
            call.order = self.list(Self::sort_key)?;
            self.expect(")")?;
        }
        if self.eat("filter ( where") {
            call.filter = Some(self.expr()?);
            self.expect(")")?;
        }
        call.ignores_nulls |= treats_nulls(self);
        if self.is("over") && (self.symbol(1) == "(" || self.is_name(1) && !crate::is_reserved(self.symbol(1))) {
            self.advance();
            call.over = Some(match self.is("(") {
                true => self.window()?,
                false => Window { base: Some(self.name()?), is_reference: true, ..Window::default() },
            });
        }
        Ok(call)
    }

    pub(super) fn sort_key(&mut self) -> Result<SortKey> {
        let expr = self.expr()?;
        let is_descending = matches!(self.eat_any(&["asc", "desc", "using <", "using >"]), Some("desc" | "using >"));
        let nulls_first = self.eat_any(&["nulls first", "nulls last"]).map_or(is_descending, |it| it == "nulls first");
        Ok(SortKey { expr, is_descending, nulls_first })
    }

    /// A window's definition, with its brackets.
    pub(super) fn window(&mut self) -> Result<Window> {
        self.expect("(")?;
        let has_base = self.is_name(0) && !["partition", "order", "rows", "range", "groups"].contains(&self.symbol(0));
        let base = if has_base { Some(self.name()?) } else { None };
        let partition = self.list_after("partition by", Self::expr)?;
        let order = self.list_after("order by", Self::sort_key)?;
        let values = self.values.len();
        let frame = match self.eat_any(&["rows", "range", "groups"]) {
            Some("rows") => Some(self.frame(FrameUnit::Rows)?),
            Some("range") => Some(self.frame(FrameUnit::Range)?),
            Some(_) => Some(self.frame(FrameUnit::Groups)?),
            None => None,
        };
        self.values.truncate(values);
        self.expect(")").map(|()| Window { base, is_reference: false, partition, order, frame })
    }

    fn frame(&mut self, unit: FrameUnit) -> Result<Frame<Expr>> {
        let has_end = self.eat("between");
        let start = self.frame_bound("preceding")?;
        let end = if has_end {
            self.expect("and").and_then(|()| self.frame_bound("following"))?
        } else {
            FrameBound::Current
        };
        if let (FrameBound::Following(_), FrameBound::Current | FrameBound::Preceding(_))
        | (FrameBound::Current, FrameBound::Preceding(_)) = (&start, &end)
        {
            return Err(WINDOWING_ERROR.error("a frame cannot end before it starts"));
        }
        let exclusion =
            match self.after("exclude", |parser| parser.expect_any(&["current row", "group", "ties", "no others"]))? {
                Some("current row") => Exclusion::CurrentRow,
                Some("group") => Exclusion::Group,
                Some("ties") => Exclusion::Ties,
                _ => Exclusion::Nothing,
            };
        Ok(Frame { unit, start, end, exclusion })
    }

    /// `open_side` is the one in which this end of a frame may be unbounded.
    fn frame_bound(&mut self, open_side: &str) -> Result<FrameBound<Expr>> {
        if self.eat("current row") {
            return Ok(FrameBound::Current);
        }
        let offset = if self.eat("unbounded") { None } else { Some(self.above(Level::And)?) };
        match (offset, self.expect_any(&["preceding", "following"])?) {
            (None, side) if side == open_side => Ok(FrameBound::Unbounded),
            (None, side) => {
                Err(WINDOWING_ERROR
                    .error(format_args!("this end of a frame cannot be UNBOUNDED {}", side.to_uppercase())))
            }
            (Some(offset), "preceding") => Ok(FrameBound::Preceding(offset)),
            (Some(offset), _) => Ok(FrameBound::Following(offset)),
        }
    }
}
