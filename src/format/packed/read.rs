//! `Reader`: tokens to values, and the places of a container's children for `write`.

use std::collections::HashMap;
use std::ops::Range;

use super::{Grammar, Input, TAG_KEY, TAGGED_KEY, Token};
use crate::error::{Error, Result};
use crate::limits;
use crate::value::{Map, Text, Value};

pub struct Reader<'a> {
    grammar: &'a dyn Grammar,
    input: Input<'a>,
    pub odd_keys: HashMap<Text, Range<usize>>,
}

impl<'a> Reader<'a> {
    pub fn new(grammar: &'a dyn Grammar, bytes: &'a [u8], at: usize) -> Self {
        Self { grammar, input: Input { bytes, at }, odd_keys: HashMap::new() }
    }

    pub fn at(&self) -> usize {
        self.input.at
    }

    pub fn token(&mut self) -> Result<Token> {
        self.grammar.read(&mut self.input)
    }

    pub fn first(&mut self) -> Result<Value> {
        let token = self.token()?;
        self.value(token, 0)
    }

    pub fn whole(&mut self) -> Result<Value> {
        let value = self.first()?;
        if !self.input.rest().is_empty() {
            return Err(self.input.fault("more data follows the value; a file holds one value, so put them in a list"));
        }
        Ok(value)
    }

    /// Steps over one value of a file that was read before, and returns its place.
    pub fn skip(&mut self) -> Result<Range<usize>> {
        let start = self.at();
        let token = self.token()?;
        self.skip_inside(&token).map(|()| start..self.at())
    }

    fn skip_inside(&mut self, token: &Token) -> Result<()> {
        match *token {
            Token::Tag(_) => _ = self.skip()?,
            Token::Start { is_map, mut count } => {
                while let Some(child) = self.next_child(&mut count)? {
                    self.skip_inside(&child)?;
                    if is_map {
                        self.skip()?;
                    }
                }
            }
            Token::Leaf(_) | Token::End => {}
        }
        Ok(())
    }

    fn next_child(&mut self, left: &mut Option<usize>) -> Result<Option<Token>> {
        match left {
            Some(0) => Ok(None),
            Some(left) => {
                *left -= 1;
                self.token().map(Some)
            }
            None => Ok(Some(self.token()?).filter(|token| !matches!(token, Token::End))),
        }
    }

    fn value(&mut self, token: Token, depth: usize) -> Result<Value> {
        if !matches!(&token, Token::Leaf(leaf) if !leaf.is_container()) {
            limits::check_depth(depth + 1)?;
        }
        match token {
            Token::Leaf(value) => Ok(value),
            Token::End => Err(self.input.fault("an end marker stands where a value must be")),
            Token::Tag(tag) => {
                let tagged = self.token().and_then(|token| self.value(token, depth + 1))?;
                Ok(Value::Map(Map::from_iter([(TAG_KEY, Value::integer(tag)), (TAGGED_KEY, tagged)])))
            }
            Token::Start { is_map: false, mut count } => {
                let mut items = Vec::new();
                while let Some(token) = self.next_child(&mut count).map_err(|error| error.under(items.len()))? {
                    items.push(self.value(token, depth + 1).map_err(|error| error.under(items.len()))?);
                }
                Ok(Value::List(items.into()))
            }
            Token::Start { is_map: true, count } => self.map(count, depth + 1).map(Value::Map),
        }
    }

    fn map(&mut self, mut count: Option<usize>, depth: usize) -> Result<Map> {
        let mut map = Map::default();
        loop {
            let start = self.at();
            let Some(token) = self.next_child(&mut count)? else { return Ok(map) };
            let key = self.key(token, start)?;
            let value = self.token().and_then(|token| self.value(token, depth)).map_err(|error| error.under(&key))?;
            if map.insert(key.clone(), value).is_some() {
                return Err(Error::invalid("two keys of one map have this name; remove one of them").under(key));
            }
        }
    }

    fn key(&mut self, token: Token, start: usize) -> Result<Text> {
        let name: Text = match token {
            Token::Leaf(Value::String(text)) => return Ok(text),
            Token::Leaf(Value::Integer(digits)) if self.grammar.has_digit_keys() => return Ok(digits),
            Token::Leaf(Value::Bytes(bytes)) => {
                std::str::from_utf8(&bytes).map_or_else(|_| format!("0x{}", hex::encode(&bytes)).into(), Text::from)
            }
            _ if self.grammar.sorts_keys() => return Err(self.input.fault("a key must be a string")),
            Token::Leaf(Value::Null) => "null".into(),
            Token::Leaf(leaf) if !leaf.is_container() => String::from_utf8_lossy(leaf.scalar_bytes()).into(),
            _ => return Err(self.input.fault("a key is a list, a map or a tagged value, which cannot be a file name")),
        };
        let span = start..self.at();
        self.odd_keys.entry(name.clone()).or_insert(span);
        Ok(name)
    }
}
