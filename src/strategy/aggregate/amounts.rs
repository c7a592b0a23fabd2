//! Exact sums of SQL values, and their way back to SQL.

use num_bigint::BigInt;
use num_traits::{Float, Pow, ToPrimitive, Zero};

use crate::pg::datum::numeric::Numeric;
use crate::pg::{Code, Error, Kind, OwnedValue, Type, Value};

const DAY: i128 = 86_400_000_000;

/// A value, or a sum of values, of one type.
#[derive(Clone, Debug, PartialEq)]
pub enum Amount {
    /// An integer that counts units of the last of so many decimal places.
    Decimal(i128, u16),
    /// The same, where that is too large.
    Long(Box<BigInt>, u16),
    Float(f64),
    /// Months, days and microseconds.
    Interval(Box<[i128; 3]>),
}

/// The values beyond the finite ones, in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Special {
    Below,
    Above,
    NaN,
}

fn ten_to(power: u16) -> BigInt {
    BigInt::from(10).pow(power)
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

impl Amount {
    pub const ZERO: Self = Self::Decimal(0, 0);

    /// Reads a value of a type that `sum` takes. NULL adds nothing.
    #[inline]
    pub fn read(value: &Value, kind: Kind) -> Result<Self, Special> {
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
            Kind::Numeric => Numeric::read(value, Self::numeric),
            Kind::Interval => value.interval().map(interval),
            _ => value.int8().map(whole),
        }
        .unwrap_or(Ok(Self::ZERO))
    }

    #[inline]
    fn numeric(numeric: Numeric) -> Result<Self, Special> {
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
            return Ok(Self::Decimal(if negative { -number } else { number }.into(), scale));
        }
        let number = digits.fold(BigInt::zero(), |number, digit| number * 10_000 + digit);
        let power = BigInt::from(10).pow(shift.unsigned_abs());
        let number = if shift < 0 { number / power } else { number * power };
        Ok(Self::decimal(if negative { -number } else { number }, scale))
    }

    fn decimal(number: BigInt, scale: u16) -> Self {
        i128::try_from(&number)
            .map_or_else(|_| Self::Long(Box::new(number), scale), |small| Self::Decimal(small, scale))
    }

    /// Adds `other`. Floats are rounded to `ty` at each step, as the server rounds them.
    #[inline]
    pub fn add(&mut self, other: &Self, ty: (Type, Kind)) {
        match (&mut *self, other) {
            (Self::Decimal(sum, scale), Self::Decimal(term, same))
                if scale == same && sum.checked_add(*term).is_some() =>
            {
                *sum += term;
            }
            _ => self.add_unlike(other, ty),
        }
    }

    fn add_unlike(&mut self, other: &Self, (ty, kind): (Type, Kind)) {
        match (&mut *self, other) {
            (Self::Float(sum), Self::Float(term)) => {
                *sum = if kind == Kind::Float4 { (*sum as f32 + *term as f32).into() } else { *sum + term };
                if !sum.is_finite() {
                    overflow(ty);
                }
            }
            (Self::Interval(sum), Self::Interval(term)) => {
                sum.iter_mut().zip(**term).for_each(|(sum, term)| *sum += term)
            }
            (Self::Decimal(0, 0), _) => *self = other.clone(),
            _ => {
                let scale = self.places().max(other.places());
                let small = |amount: &Self| match *amount {
                    Self::Decimal(number, own) => {
                        number.checked_mul(10i128.checked_pow((scale - own).into())?)
                    }
                    _ => None,
                };
                *self = match small(self).zip(small(other)).and_then(|(one, other)| one.checked_add(other)) {
                    Some(sum) => Self::Decimal(sum, scale),
                    None => Self::decimal(self.weight(scale) + other.weight(scale), scale),
                };
            }
        }
    }

    /// A number's size to at least 14 digits, and whether that is exact. It is NaN where that cannot be had.
    pub fn approximate(&self) -> (f64, bool) {
        let scaled = |units: f64, scale: u16| {
            (units / 10f64.powi(scale.into()), units == 0.0 || scale == 0 && units.abs() < 1e15)
        };
        match *self {
            Self::Decimal(number, scale @ ..=64) => scaled(number as f64, scale),
            Self::Long(ref number, scale @ ..=64) => scaled(number.to_f64().unwrap_or(f64::NAN), scale),
            Self::Float(number) => (number, true),
            _ => (f64::NAN, false),
        }
    }

    /// How many places after the point it has: binary ones for a float, else decimal ones.
    pub fn places(&self) -> u16 {
        match *self {
            Self::Decimal(_, scale) | Self::Long(_, scale) => scale,
            Self::Float(0.0) | Self::Interval(_) => 0,
            Self::Float(number) => {
                let (mantissa, exponent, _) = number.integer_decode();
                (-(exponent + mantissa.trailing_zeros() as i16)).max(0) as u16
            }
        }
    }

    /// Its size, in units of the last of so many `places`, which are at least its own.
    pub fn weight(&self, places: u16) -> BigInt {
        match self {
            Self::Decimal(number, scale) if *scale == places || *number == 0 => BigInt::from(*number),
            Self::Decimal(number, scale) => ten_to(places - scale) * number,
            Self::Long(number, scale) => ten_to(places - scale) * &**number,
            Self::Float(number) => {
                let (mantissa, exponent, sign) = number.integer_decode();
                let (size, shift) = (BigInt::from(mantissa), i32::from(exponent) + i32::from(places));
                (if shift < 0 { size >> -shift } else { size << shift }) * sign
            }
            Self::Interval(parts) => BigInt::from((parts[0] * 30 + parts[1]) * DAY + parts[2]),
        }
    }

    /// An amount of this `weight`, in units of the last of so many `places`. A decimal is written with
    /// only `scale` places, if it has no more.
    pub fn of_weight(weight: &BigInt, places: u16, scale: u16, (ty, kind): (Type, Kind)) -> Self {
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

    /// The amount as a value of a type that `sum` or `avg` returns, divided by `divisor` if there is one.
    pub fn value(&self, divisor: Option<u64>, (ty, kind): (Type, Kind)) -> OwnedValue {
        let numeric = |text: String| {
            let sum = Value::parse(Type::NUMERIC, &text);
            divisor.map(|count| sum.quotient(&Value::parse(Type::NUMERIC, &count.to_string()))).unwrap_or(sum)
        };
        match (self, kind) {
            (Self::Decimal(number, scale), Kind::Numeric) => numeric(format!("{number}e-{scale}")),
            (Self::Long(number, scale), Kind::Numeric) => numeric(format!("{number}e-{scale}")),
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
                self.amount.add(&amount, ty);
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
