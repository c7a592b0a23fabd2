//! From SQL values to exact amounts, and back.

pub use cqa_core::number::Amount;
use cqa_core::number::ten_to;
use num_bigint::BigInt;
use num_traits::{Pow, Zero};

use crate::pg::datum::numeric::Numeric;
use crate::pg::{Code, Error, Kind, OwnedValue, Type, Value};

const DAY: i128 = Amount::DAY;

/// The values beyond the finite ones, in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Special {
    Below,
    Above,
    NaN,
}

fn overflow(ty: Type) -> ! {
    let code = match ty.kind() {
        Kind::Interval => Code::ERRCODE_DATETIME_FIELD_OVERFLOW,
        _ => Code::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE,
    };
    Error::new(code, format!("{} out of range", ty.name())).detail("A sum is too large for its type.").raise()
}

impl Special {
    /// The value in a type that has it.
    pub fn value(self, ty: Type) -> OwnedValue {
        Value::parse(Type::of(ty.oid), ["-infinity", "infinity", "NaN"][self as usize])
    }
}

#[inline]
fn of_numeric(numeric: Numeric) -> Result<Amount, Special> {
    let (negative, weight, scale, digits) = match numeric {
        Numeric::Finite { negative, weight, scale, digits } => (negative, weight, scale, digits),
        Numeric::Special(0xD000) => return Err(Special::Above),
        Numeric::Special(0xF000) => return Err(Special::Below),
        Numeric::Special(_) => return Err(Special::NaN),
    };
    let digits = digits.chunks_exact(2).map(|pair| u16::from_ne_bytes([pair[0], pair[1]]));
    // The last digit has four places, of which those beyond the scale are zero.
    let shift = 4 * (i32::from(weight) + 1 - digits.len() as i32) + i32::from(scale);
    if 4 * digits.len() as i32 + shift.max(0) <= 18 && shift >= -3 {
        let number = digits.fold(0, |number, digit| number * 10_000 + i64::from(digit));
        let number = if shift < 0 {
            number / 10i64.pow(shift.unsigned_abs())
        } else {
            number * 10i64.pow(shift as u32)
        };
        return Ok(Amount::Decimal(if negative { -number } else { number }.into(), scale));
    }
    let number = digits.fold(BigInt::zero(), |number, digit| number * 10_000 + digit);
    let power = BigInt::from(10).pow(shift.unsigned_abs());
    let number = if shift < 0 { number / power } else { number * power };
    Ok(Amount::decimal(if negative { -number } else { number }, scale))
}

/// An amount as a value of one of the server's types.
pub trait SqlAmount: Sized {
    /// Reads a value of a type that `sum` takes. NULL adds nothing.
    fn read(value: &Value, kind: Kind) -> Result<Self, Special>;

    /// Adds `other`. Floats are rounded to `ty` at each step, as the server rounds them.
    fn add_as(&mut self, other: &Self, ty: (Type, Kind));

    /// An amount of this `weight`, in units of the last of so many `places`. A decimal is written with
    /// only `scale` places, if it has no more.
    fn of_weight(weight: &BigInt, places: u16, scale: u16, ty: (Type, Kind)) -> Self;

    /// The amount as a value of a type that `sum` or `avg` returns, divided by `divisor` if there is one.
    fn value(&self, divisor: Option<u64>, ty: (Type, Kind)) -> OwnedValue;
}

impl SqlAmount for Amount {
    #[inline]
    fn read(value: &Value, kind: Kind) -> Result<Self, Special> {
        let whole = |number: i64| Ok(Self::Decimal(number.into(), 0));
        let float = |number: f64| match number {
            _ if number.is_finite() => Ok(Self::Float(number)),
            f64::NEG_INFINITY => Err(Special::Below),
            f64::INFINITY => Err(Special::Above),
            _ => Err(Special::NaN),
        };
        let interval = |parts| match parts {
            (i32::MIN, i32::MIN, i64::MIN) => Err(Special::Below),
            (i32::MAX, i32::MAX, i64::MAX) => Err(Special::Above),
            (months, days, time) => Ok(Self::Interval(Box::new([months.into(), days.into(), time.into()]))),
        };
        match kind {
            Kind::Int2 => value.int2().map(i64::from).map(whole),
            Kind::Int4 => value.int4().map(i64::from).map(whole),
            Kind::Money => value.money().map(whole),
            Kind::Float4 => value.float4().map(f64::from).map(float),
            Kind::Float8 => value.float8().map(float),
            Kind::Numeric => Numeric::read(value, of_numeric),
            Kind::Interval => value.interval().map(interval),
            _ => value.int8().map(whole),
        }
        .unwrap_or(Ok(Self::ZERO))
    }

    #[inline]
    fn add_as(&mut self, other: &Self, (ty, kind): (Type, Kind)) {
        let (Self::Float(sum), Self::Float(term)) = (&mut *self, other) else { return self.add(other) };
        *sum = if kind == Kind::Float4 { (*sum as f32 + *term as f32).into() } else { *sum + term };
        if !sum.is_finite() {
            overflow(ty);
        }
    }

    fn of_weight(weight: &BigInt, places: u16, scale: u16, (ty, kind): (Type, Kind)) -> Self {
        match kind {
            Kind::Float4 | Kind::Float8 => {
                let text = format!("{}e-{places}", weight * BigInt::from(5).pow(places));
                let number =
                    if kind == Kind::Float4 { text.parse::<f32>().map(f64::from) } else { text.parse() };
                Self::Float(number.ok().filter(|number| number.is_finite()).unwrap_or_else(|| overflow(ty)))
            }
            Kind::Interval => {
                let time = i128::try_from(weight).unwrap_or_else(|_| overflow(ty));
                Self::Interval(Box::new([time / DAY / 30, time / DAY % 30, time % DAY]))
            }
            _ if scale < places && (weight % ten_to(places - scale)).is_zero() => {
                Self::decimal(weight / ten_to(places - scale), scale)
            }
            _ => Self::decimal(weight.clone(), places),
        }
    }

    fn value(&self, divisor: Option<u64>, (ty, kind): (Type, Kind)) -> OwnedValue {
        let divided = |sum: OwnedValue| {
            divisor.map(|count| sum.quotient(&Value::from_decimal(count.into(), 0))).unwrap_or(sum)
        };
        match (self, kind) {
            (&Self::Decimal(number, scale), Kind::Numeric) => divided(Value::from_decimal(number, scale)),
            (Self::Long(number, scale), Kind::Numeric) => {
                divided(Value::parse(Type::NUMERIC, &format!("{number}e-{scale}")))
            }
            (Self::Decimal(number, _), _) => {
                let whole = i64::try_from(*number).unwrap_or_else(|_| overflow(ty));
                if kind == Kind::Money { Value::from_money(whole) } else { whole.into() }
            }
            (Self::Long(..), _) => overflow(ty),
            (Self::Float(number), Kind::Float4) => (*number as f32).into(),
            (Self::Float(number), _) => (number / divisor.unwrap_or(1) as f64).into(),
            (Self::Interval(parts), _) => {
                let (Ok(months), Ok(days), Ok(time)) =
                    (parts[0].try_into(), parts[1].try_into(), parts[2].try_into())
                else {
                    overflow(ty)
                };
                let sum = Value::from_interval(months, days, time);
                divisor.map(|count| sum.quotient(&(count as f64).into())).unwrap_or(sum)
            }
        }
    }
}

#[derive(Clone)]
pub(super) struct Total {
    /// The sum of the finite values.
    pub amount: Amount,
    /// Their number.
    pub count: u64,
    /// Which special values there were.
    pub specials: [bool; 3],
    /// Of finite floats: the sum of their sizes, and the most binary places of any.
    pub float_size: f64,
    pub float_places: u16,
}

impl Total {
    pub const EMPTY: Self =
        Self { amount: Amount::ZERO, count: 0, specials: [false; 3], float_size: 0.0, float_places: 0 };

    /// Adds a value to a sum of type `ty`.
    #[inline]
    pub fn add(&mut self, term: Result<Amount, Special>, ty: (Type, Kind)) {
        match term {
            Ok(amount) => {
                self.amount.add_as(&amount, ty);
                self.count += 1;
                if let Amount::Float(number) = amount {
                    self.float_size += number.abs();
                    self.float_places = self.float_places.max(amount.places());
                }
            }
            Err(special) => self.specials[special as usize] = true,
        }
    }
}
