"""docs/method.md with dense matrices, for any hypothesis. It shares no code with the package."""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, optimize, special

from support import power

# The inverse link, its slope, and the link.
LINKS = {
    "identity": (lambda eta: eta, np.ones_like, lambda mu: mu),
    "log": (np.exp, np.exp, np.log),
    "logit": (special.expit, lambda eta: special.expit(eta) * special.expit(-eta), special.logit),
    "probit": (special.ndtr, lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi), special.ndtri),
    "inverse": (np.reciprocal, lambda eta: -(eta**-2.0), np.reciprocal),
}
VARIANCES = {
    "gaussian": np.ones_like,
    "binomial": lambda mu: mu * (1 - mu),
    "poisson": lambda mu: mu,
    "negative.binomial(2)": lambda mu: mu + mu**2 / 2,
    "Gamma": np.square,
}


class NoFit(Exception):
    """The iterations did not settle."""


@dataclass(frozen=True)
class Model:
    """`flipped` has one or two factors' labels, and `bars` each term's labels and columns."""

    y: np.ndarray
    x: np.ndarray
    flipped: list
    bars: list = field(default_factory=list)
    weights: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0
    family: str = "gaussian"
    link: str = "identity"
    reml: bool = True

    @property
    def is_linear(self):
        return (self.family, self.link) == ("gaussian", "identity")

    @property
    def has_unflipped_bar(self):
        return any(
            all(len(set(zip(own, outer, strict=True))) > len(set(own)) for outer in self.flipped)
            for own, _ in self.bars
        )


@dataclass(frozen=True)
class Fit:
    """Rows times their root weights; `effects` has each bar's labels, columns and covariance."""

    y: np.ndarray
    x: np.ndarray
    flipped: list
    effects: list

    @property
    def v(self):
        return np.eye(len(self.y)) + sum(covariance(*own) for own in self.effects)

    @property
    def estimator(self):
        root = power(self.v, -0.5)
        q, r = np.linalg.qr(root @ self.x)
        return np.linalg.solve(r, q.T @ root)

    def sandwich(self):
        root, estimator = power(self.v, -0.5), self.estimator
        residual = root @ (self.y - self.x @ (estimator @ self.y))
        pulls = members(self.flipped[0]) @ (np.linalg.solve(root, estimator.T) * residual[:, None])
        return pulls.T @ pulls * len(pulls) / (len(pulls) - 1)


def members(labels):
    return (np.unique(labels)[:, None] == np.asarray(labels)).astype(float)


def covariance(labels, z, s):
    return z @ s @ z.T * (labels[:, None] == labels)


def fit(model, rows=None, null=0.0, thorough=False):
    """Fit where rows @ beta = null. A `thorough` search for the variances has several starts."""
    p, fixed = model.x.shape[1], np.zeros(len(model.y))
    free = np.linalg.qr(model.x)[0]
    if rows is not None:
        q, r = np.linalg.qr(model.x)
        turned = np.linalg.solve(r.T, rows.T).T
        fixed = q @ np.linalg.pinv(turned) @ np.broadcast_to(null, len(rows))
        free = q @ np.linalg.svd(turned)[2][len(rows) : p].T
    mean, slope, link = LINKS[model.link]
    eta = link((model.y + model.y.mean()) / 2)
    for bars in ([], model.bars)[model.is_linear :]:
        roots, pace = None, 1.0
        for step in range(300):
            with np.errstate(all="ignore"):
                scale = np.sqrt(
                    model.weights * slope(eta) ** 2 / VARIANCES[model.family](mean(eta))
                )
                work = eta - model.offset + (model.y - mean(eta)) / slope(eta)
            possible = model.family == "gaussian" or mean(eta).min() > 0
            if not (possible and np.isfinite(work).all() and scale.min() > 1e-5 * scale.max()):
                raise NoFit
            scaled = [(labels, z * scale[:, None]) for labels, z in bars]
            null_model = Fit(scale * (work - fixed), free * scale[:, None], model.flipped, [])
            effects, roots = variances(null_model, scaled, model.reml, roots, thorough)
            beta = replace(null_model, effects=effects).estimator @ null_model.y
            change = model.offset + fixed + free @ beta - eta
            if model.is_linear or np.abs(change).max() < (1e-6 if bars else 1e-10):
                break
            eta, pace = eta + pace * change, 0.5 if step > 20 else 1.0
        else:
            raise NoFit
    return Fit(scale * work, model.x * scale[:, None], model.flipped, effects)


def variances(null_model, bars, reml, start, thorough):
    """Minimise the profiled criterion over a Cholesky factor for each bar."""
    if not bars:
        return [], None
    x, y = null_model.x, null_model.y
    df = len(y) - reml * x.shape[1]
    turns = [np.linalg.inv(np.linalg.qr(z, "r")) * np.sqrt(len(y)) for _, z in bars]
    same = [labels[:, None] == labels for labels, _ in bars]
    columns = [z @ turn for (_, z), turn in zip(bars, turns, strict=True)]
    lower = linalg.block_diag(*(np.tri(len(turn)) for turn in turns)) > 0
    parts = np.split(np.arange(len(lower)), np.cumsum([len(turn) for turn in turns])[:-1])

    def roots(entries):
        whole = np.zeros(lower.shape)
        whole[lower] = entries
        return [whole[np.ix_(part, part)] for part in parts]

    def criterion(entries):
        terms = list(zip(columns, roots(entries), same, strict=True))
        factor = np.linalg.cholesky(
            np.eye(len(y)) + sum(z @ t @ (z @ t).T * s for z, t, s in terms)
        )
        half = linalg.lapack.dtrtri(factor, lower=True)[0]
        q, r = np.linalg.qr(half @ x)
        residual = half @ y - q @ (q.T @ half @ y)
        value = 2 * np.log(np.diag(factor)).sum() + df * np.log(residual @ residual)
        value += 2 * reml * np.log(np.abs(np.diag(r))).sum()
        hat, u = half.T @ q, half.T @ residual
        middle = half.T @ half - reml * hat @ hat.T - df * np.outer(u, u) / (residual @ residual)
        return value, linalg.block_diag(*(2 * z.T @ (middle * s) @ z @ t for z, t, s in terms))[
            lower
        ]

    # A factor of 0 is stationary, so no search starts there.
    starts = [
        np.eye(len(lower))[lower] if start is None else np.where(abs(start) < 0.02, 0.02, start)
    ]
    for sizes in (
        itertools.product([0.2, 5], repeat=len(lower)) if thorough and start is None else ()
    ):
        starts.append(np.diag(sizes)[lower])
    searches = (
        optimize.minimize(criterion, own, jac=True, options={"gtol": 1e-6}) for own in starts
    )
    best = min(searches, key=lambda search: search.fun).x
    found = [turn @ t @ (turn @ t).T for turn, t in zip(turns, roots(best), strict=True)]
    return [(*bar, s) for bar, s in zip(bars, found, strict=True)], best


class Test:
    """The hypothesis `rows` @ beta = null, with the weights of a fit."""

    def __init__(self, found, rows, flips, score):
        self.fit, self.flips, self.score, self.k = found, flips, score, len(rows)
        self.root = power(found.v, -0.5)
        q, r = np.linalg.qr(self.root @ found.x)
        turned = np.linalg.solve(r.T, rows.T).T
        axes = np.linalg.svd(turned)[2][::-1].T.copy()  # the free directions first
        axes[:, -1] *= np.sign(turned[0] @ axes[:, -1]) if self.k == 1 else 1
        self.q = q @ axes  # V^-1/2 [U, b]
        self.to_units = turned @ axes[:, -self.k :]
        self.estimate = turned @ q.T @ self.root @ found.y
        self.residual = self.root @ found.y - q @ (q.T @ self.root @ found.y)
        self.sides = self._one_way() if len(found.flipped) == 1 else self._two_way()

    def values(self, null):
        """Give T, or Q for several rows, under each flip."""
        k, distance = self.k, np.linalg.solve(self.to_units, self.estimate - null)
        total, zetas, lost, spread, c = 0, [], 0, 0, 0
        for signs, (pulls, overlaps, share) in zip(self.flips, self.sides, strict=True):
            if self.score == "sandwich":
                at_null = pulls + (share @ distance) @ overlaps
                refit = np.einsum("jkp,sp->sjk", overlaps, signs @ at_null)
                errors = signs[:, :, None] * at_null[:, -k:] - refit
                spread += np.einsum("sja,sjb->sab", errors, errors)
                c = max(c, np.square(overlaps[..., -k:]).sum() / k)
                zetas.append(at_null[:, -k:])
            else:
                zetas.append(pulls[:, -k:] + overlaps[..., -k:] @ distance @ share.T)
                lost += np.trace(share) / k * np.einsum("sj,jku->sku", signs, overlaps[..., :-k])
            total += signs @ zetas[-1]
        if self.score == "sandwich":
            spread += c * total[:, :, None] * total[:, None]
        else:
            sizes, axes = np.linalg.eigh(np.eye(k) - lost @ lost.transpose(0, 2, 1))
            scales = np.where(sizes > 1e-10, np.maximum(sizes, 1e-10) ** -0.5, 0)
            total = np.einsum("sak,sk,sbk,sb->sa", axes, scales, axes, total)
            spread = sum(zeta.T @ zeta for zeta in zetas)
        size = sum(np.square(zeta).sum() for zeta in zetas)
        spread = np.where(np.abs(spread) < 1e-13 * size, 0, spread)
        squares = (total[:, None] @ np.linalg.pinv(spread, 1e-13) @ total[:, :, None])[:, 0, 0]
        return np.sign(total[:, 0]) * np.sqrt(squares) if k == 1 else squares

    def _overlaps(self, own):
        return np.einsum("jn,nk,np->jkp", own, self.q[:, -self.k :], self.q, optimize=True)

    def _one_way(self):
        own = members(self.fit.flipped[0])
        return [(own @ (self.q * self.residual[:, None]), self._overlaps(own), np.eye(self.k))]

    def _two_way(self):
        """Give each factor's scaled pulls, its overlaps and its share; set `variance` too."""
        k, flipped = self.k, self.fit.flipped
        levels = [members(own) for own in flipped]
        cells = members([f"{a} {b}" for a, b in zip(*flipped, strict=True)])
        weighted, r = self.root @ self.q, np.linalg.solve(self.root, self.residual)  # W Q, and r
        overlaps = [self._overlaps(own) for own in levels]
        losses = np.array([np.square(own).sum() / k for own in overlaps])
        crossing = [
            [e for e in self.fit.effects if (members(e[0]) @ own.T > 0).sum(axis=1).max() > 1]
            for own in levels
        ]
        predicted = self._held_out if self.score == "sandwich" else self._predicted
        taken = [
            sum(predicted(e, own) for e in each) for each, own in zip(crossing, levels, strict=True)
        ]
        pulls = [
            own @ (weighted * (r - less)[:, None]) for own, less in zip(levels, taken, strict=True)
        ]
        noise = 0
        for order in (levels, levels[::-1]):
            rest = r
            for own in order:
                design = np.hstack(
                    [own.T * column[:, None] for column in np.linalg.qr(self.fit.x)[0].T]
                )
                rest = rest - design @ np.linalg.lstsq(design, rest, 1e-6)[0]
            by_cell = cells @ (weighted[:, -k:] * rest[:, None])
            noise += by_cell.T @ by_cell / 2
        left = 1 - losses
        for side, own in enumerate(levels):
            if self.score == "sandwich":
                pulls[side] -= own @ (self.q * (self.q @ pulls[side].sum(axis=0))[:, None])
            else:
                pulls[side] = pulls[side][:, -k:] - overlaps[side][..., -k:] @ pulls[side][
                    :, -k:
                ].sum(axis=0)
                leverage = sum(map(_n_parameters, crossing[side])) / len(cells)
                left[side] = min(left[side], (1 - min(leverage, 0.9)) ** 2)
        first, second = (p[:, -k:].T @ p[:, -k:] / own for p, own in zip(pulls, left, strict=True))
        share, axes = linalg.eigh(first, first + second)
        own, back = np.clip([share, 1 - share], 0, 1), np.linalg.inv(axes)
        if self.score == "sandwich":
            table = levels[0] * np.square(self.q[:, -k:]).mean(axis=1) @ levels[1].T
            margins = table.sum(axis=1), table.sum(axis=0)
            apart, squares = np.square(table - np.outer(*margins)).sum(), np.square(table).sum()
            nested = np.clip([[apart / (apart + m @ m - squares)] for m in margins], 0, 1)
            uneven = min(max(apart / squares, nested.max()), 1)
            by_cell = cells @ (weighted[:, -k:] * (r - sum(taken))[:, None])
            in_cells = by_cell.T @ by_cell / (1 - np.square(self._overlaps(cells)).sum() / k)
            twice = np.diag(axes.T @ ((1 - uneven) * noise + uneven * in_cells) @ axes)
            variance = np.maximum(1 - twice, (own + nested * (own[::-1] - own)).max(axis=0))
            weights = (1 - nested) * own * np.sqrt(losses)[:, None]
            weights /= weights.sum(axis=0)
            scales = (1 + 3 * weights.prod(axis=0) * losses.sum()) * variance * weights / own
        else:
            weights, variance = own, np.maximum(1 - np.diag(axes.T @ noise @ axes), own.max(axis=0))
            scales = (1 + 2 * own.prod(axis=0) * losses.sum()) * variance
            scales = scales * (1 - own**2 * losses[:, None]) / left[:, None]
        self.variance = self.to_units @ back.T * variance @ back @ self.to_units.T
        sides = []
        for pull, overlap, scale, weight in zip(
            pulls, overlaps, np.sqrt(scales), weights, strict=True
        ):
            pull = np.hstack([pull[:, :-k] * scale.mean(), pull[:, -k:] @ axes * scale @ back])
            sides.append((pull, overlap, (axes * weight @ back).T))
        return sides

    def _predicted(self, effect, flipped):
        return covariance(*effect) @ self.root @ self.residual

    def _held_out(self, effect, flipped):
        """Predict each flipped level's rows from the others, with the other effects held."""
        target = self.root @ self.residual + self._predicted(effect, flipped)
        full, predicted = covariance(*effect), np.zeros(len(target))
        for inside in flipped > 0:
            outside = np.eye((~inside).sum()) + full[np.ix_(~inside, ~inside)]
            predicted[inside] = full[np.ix_(inside, ~inside)] @ np.linalg.solve(
                outside, target[~inside]
            )
        return predicted


def _n_parameters(effect):
    sizes = np.linalg.eigvalsh(covariance(*effect))
    return np.sum(sizes / (1 + sizes))
