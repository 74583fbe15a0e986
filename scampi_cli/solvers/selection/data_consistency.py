"""The last step of a self-tuned solve: agree with the readings as far as their noise warrants."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...sensing.operators.base import Array
from ...sensing.operators.conjugate_gradients import conjugate_gradients, inner
from ..problem import Plane
from .cross_validation import SPLIT, CrossValidation, ValidationRun

_MOST_STEPS, _FEW_STEPS = 300, 8
_MOST_LOOSENING = 2.0  # of a residual that is too small: beyond it, Δ is more likely wrong
_ROWS_IN_BAND, _MOST_BANDS = 50, 6  # held out
_LARGEST_NOISE = 3.0  # in deviations
_BY_CHANCE = 1.25  # the real Δ over its estimate
_HEAVY_TAIL = 20  # times the median square
_LEAST_INSIDE = 0.05  # of Δ: held-out rows cannot show a smaller error
_BAND_RATIO, _LEAST_OF_PIXEL = 4, 0.2  # of the variances in a band; and as above, for split noise
_MOST_BLUR = 1.5  # times the length of the null-space component
_OVERSTATED = 0.7  # the factor on a prediction that would fit the held-out rows best
_POOR = 0.5  # of the held-out power: a prior that misses less surely suits the scene
_UNPREDICTED = 0.75  # of the held-out signal: one photograph in twenty is predicted so badly
_WHEN_BLIND = 0.4  # of the smoothing: it keeps two thirds of a gain, and a sixth of a loss
_EARNED = 0.08  # of the held-out signal: a prior that misses less is shrunk less
_NEARLY_COMPLETE = 0.7  # rows for each pixel, from which noiseless readings may fix the picture
_SOLVED = 1e-13  # for each row: the squared gradient that float32 leaves
_MOST_KEPT = 0.9
_HALVING_MISS = 1 / 8  # of a typical picture: missing this much halves that component


@dataclass(frozen=True, eq=False)
class Fitted:
    """The picture after data consistency, and what that step found."""

    image: Array
    inside: float | None = None
    """With ordered patterns or split noise: the error's energy within their span."""
    is_blend: bool = False


def finish_image(
    validation: CrossValidation, trial: ValidationRun, image: Array, softening: float
) -> Fitted:
    """The first plane's image, fitted to its readings."""
    plane = validation.lead
    if not plane.operator.is_orthonormal:  # fitting its weak directions would amplify their noise
        return Fitted(image)
    if validation.splits_noise:
        return _fit_pixels(validation, trial, image)
    if not plane.operator.is_random:
        fitted = fit_by_bands(validation, trial, image)
        return replace(
            fitted,
            image=_shrink_null_part(plane, fitted.image, softening, validation.unexplained(trial)),
            is_blend=not softening,
        )
    earned = _earned(validation, trial)
    if earned < _OVERSTATED:  # the prior does not suit the scene, and adds mostly error
        unmeasured = replace(plane, y=np.zeros_like(plane.y))
        image = image - (1 - max(earned, 0)) * fit_readings(unmeasured, image, 0.0, 1.0)
    if plane.noise is None:
        return Fitted(image)
    noise = validation.noise_within(plane, trial.error)
    return Fitted(fit_readings(plane, image, noise, trial.error / validation.noise_gain))


def is_blind(validation: CrossValidation, trial: ValidationRun) -> bool:
    """Whether Δ was estimated from part of an order, on a scene that the prior cannot predict.

    Wavelets are never blind: detail grows with their size, and noise does not.
    """
    operator = validation.lead.operator
    if validation.noise_is_sure or not operator.is_ordered or operator.is_complete:
        return False
    if operator.form.squared is not None:
        return False
    return validation.unexplained(trial) > _UNPREDICTED


def _earned(validation: CrossValidation, trial: ValidationRun) -> float:
    """The factor on the null-space component that would fit the held-out rows best."""
    plane, unknown = validation.lead, validation.readings
    if plane.operator.size > plane.operator.pixels and trial.error > _POOR * np.mean(unknown**2):
        # The padding is known to be dark, so the rows predict each other a little with no prior.
        blank = np.zeros(plane.operator.pixels, np.float32)
        unknown = unknown - np.concatenate(
            [
                plane.operator.forward(fit_readings(plane.without(rows), blank, 0.0, 1.0))[rows]
                for rows in validation.folds
            ]
        )
    predicted = unknown - trial.residual
    return inner(unknown, predicted) / (inner(predicted, predicted) + 1e-30)


def _fit_pixels(validation: CrossValidation, trial: ValidationRun, image: Array) -> Fitted:
    """Pixels of like variance go back toward their readings, as far as the split noise advises."""
    plane, held = validation.lead, validation.held
    variances = (plane.noise or 0.0) / plane.weights[held].astype(np.float64)
    judging = trial.residual
    fitted = judging + (1 + SPLIT**2) * (plane.y[held] - validation.readings)
    bands = np.floor(np.log(plane.weights[held]) / math.log(_BAND_RATIO))
    shares, inside = np.zeros(plane.operator.rows), 0.0
    for band in (bands == one for one in np.unique(bands)):
        power, noise = float(np.mean(fitted[band] ** 2)) + 1e-30, float(variances[band].mean())
        products = judging[band] * fitted[band]  # in doubt, the reading is the safer
        shared = float(products.mean() + products.std() / products.size**0.5)
        share = shares[held[band]] = min(max(shared / power, 0), 1)
        missed = np.mean((judging - share * fitted)[band] ** 2) - (1 + SPLIT**-2) * noise
        inside += band.sum() * min(max(missed, _LEAST_OF_PIXEL * noise), noise)
    residual = plane.y - plane.operator.forward(image)
    return Fitted(image + plane.operator.adjoint(shares * residual), inside)


def fit_by_bands(validation: CrossValidation, trial: ValidationRun, image: Array) -> Fitted:
    """As `fit_readings`, for rows of very different strength: each band has its own h."""
    plane, operator = validation.lead, validation.lead.operator
    caution = _WHEN_BLIND if is_blind(validation, trial) else 1.0
    # Fine wavelets magnify their noise, so an estimate of Δ that is a little low would cost much.
    slack = _BY_CHANCE if operator.form.squared and not validation.noise_is_known else 1.0
    used = np.flatnonzero(operator.weights > 0)
    residual = (plane.y - operator.forward(image)).astype(np.float64)
    noises = (plane.noise or 0.0) / np.maximum(operator.weights.astype(np.float64), 1e-30)
    left, inside = np.zeros(operator.rows), 0.0
    if plane.noise:
        powers = validation.row_powers / noises
        missed = trial.residual**2 / noises[validation.held]
        bands = max(min(missed.size // _ROWS_IN_BAND, _MOST_BANDS), 1)
        edges = np.quantile(powers[validation.held], np.arange(1, bands) / bands)
        band_of = np.searchsorted(edges, powers)
        for band in np.unique(band_of[used]):
            rows, held = used[band_of[used] == band], missed[band_of[validation.held] == band]
            squares = residual[rows] ** 2 / noises[rows]
            # No noise is so large, so such a residual is the method's bias, and is not left.
            plausible = np.minimum(_LARGEST_NOISE**2 / np.maximum(squares, 1e-30), 1)
            misfit = float(np.mean(squares * plausible**2)) + 1e-30
            held = held if held.size else missed
            error = max(_typical(held), 1.0, misfit)
            # Less one standard error: a reading is restored only as far as the evidence is clear.
            least = max(error / (1 + math.sqrt(2 / held.size)), 1.0, misfit)
            share = min(1 / math.sqrt(misfit * least), _MOST_LOOSENING)
            share = max(share, min(slack * share, 1))
            left[rows] = caution * share * plausible * residual[rows]
            remaining = 1 - (2 * share * math.sqrt(misfit / error) - share**2 * misfit)
            inside += max(remaining, _LEAST_INSIDE) * float(noises[rows].sum())
    target = replace(plane, y=(plane.y - left).astype(np.float32))
    return Fitted(fit_readings(target, image, 0.0, 1.0, to_the_end=not plane.noise), inside)


def _typical(squares: Array) -> float:
    """A mean that a few strong rows do not rule: in those, `plausible` keeps the reading."""
    return float(np.mean(np.minimum(squares, _HEAVY_TAIL * np.median(squares) + _LARGEST_NOISE**2)))


def _shrink_null_part(plane: Plane, image: Array, softening: float, unexplained: float) -> Array:
    """Soften and shrink the null-space component under ordered patterns.

    No held-out row resembles the missing ones, so only a prior that predicts nearly all of them has
    proved itself. Others overdo its edges, and the more of a typical picture the patterns miss,
    the more arbitrary it is.
    """
    operator = plane.operator
    missed = operator.missed_share
    kept = _MOST_KEPT if softening else 1.0
    kept /= 1 + (missed / _HALVING_MISS * min(2 - 2 * operator.rate, 1)) ** 2
    kept /= max(unexplained / _POOR, 1) ** 2  # missing rows are harder still than held-out ones
    unearned = min(unexplained / _EARNED, 1) ** 2
    kept, softening = 1 - unearned * (1 - kept), unearned * softening
    soft = image.reshape(operator.shape)
    for _ in range(2):
        edged = np.pad(soft, ((1, 1), (0, 0)), mode="edge")
        soft = (soft + softening * (edged[:-2] + edged[2:] - 2 * soft)).T
    unmeasured = replace(plane, y=np.zeros_like(plane.y))
    null_part, blur = (
        fit_readings(unmeasured, part, 0.0, 1.0) for part in (image, soft.ravel() - image)
    )
    # An edge that the patterns measured exactly must not be blurred.
    blur *= min(
        _MOST_BLUR * math.sqrt(inner(null_part, null_part) / (inner(blur, blur) + 1e-30)), 1
    )
    return image + (kept - 1) * null_part + kept * blur


def fit_readings(
    plane: Plane,
    image: Array,
    noise: float,
    held_out_error: float,
    to_the_end: bool = True,
) -> Array:
    """Scale the residual to the size that the best estimator would leave.

    If a row left out is missed by variance h, then fitting it optimally leaves Δ²/h. With no noise
    this is the projection onto Fx = y, which can only bring a picture nearer to the truth.
    """
    operator, shares = plane.operator, plane.shares
    residual = plane.y - operator.forward(image)
    misfit = inner(shares * residual, residual) / operator.measured
    if misfit == 0:
        return image
    share_left = math.sqrt(noise * min(noise / max(held_out_error, 1e-30), 1.0) / misfit)
    if share_left >= 1:
        return image - (min(share_left, _MOST_LOOSENING) - 1) * operator.adjoint(shares * residual)
    residual *= plane.weights / (plane.weights + np.float32(share_left / (1 - share_left) + 1e-30))
    if operator.size == operator.pixels:
        return image + operator.adjoint(residual)
    # Over the real pixels alone the rows are not orthonormal, so this takes conjugate gradients.
    # Few steps regularise: only noiseless readings that fix the picture are fitted to the end.
    steps = _FEW_STEPS if noise == 0 else 1
    if (
        noise == 0
        and to_the_end
        and (operator.rows > _NEARLY_COMPLETE * operator.pixels or not operator.is_random)
    ):
        steps = _MOST_STEPS
    used, response = plane.weights > 0, np.zeros(0)

    def normal(change: Array) -> Array:
        nonlocal response
        return operator.adjoint(response := operator.forward(change) * used)

    def gradient_after(step: float) -> Array:
        return operator.adjoint(np.subtract(residual, step * response, out=residual))

    return image + conjugate_gradients(
        normal,
        operator.adjoint(residual),
        steps,
        atol=_SOLVED * operator.rows,
        on_step=gradient_after,
    )
