"""Other libraries on the same readings, each tuned in its own favour by the truth."""

import functools
import itertools
import time
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from support import ROOT, TUNED, nsnr, sample

from scampi_cli import reconstruct
from scampi_cli.kernels.network import Network
from scampi_cli.kernels.runtime.thread_pool import threads
from scampi_cli.solvers.methods import learned

from .speed import PICTURES, as_imported, best, camera, photograph, seconds
from .tables import header, row

AS_GOOD = 0.03  # dB: a peer need not spend its slowest steps on the last hundredths


class Hadamard:
    """The archive's operator on `fht-cpu`, in float32."""

    def __init__(self, made):
        import fht_cpu

        self._fht = functools.partial(fht_cpu.fht, num_threads=1)
        self._rows, self._order = made._operator.rows, made._operator.permutation
        self._inverse, self._scale = np.argsort(self._order), np.float32(self._order.size**-0.5)

    def forward(self, image):
        self._fht(work := image.ravel().take(self._order))
        return work.take(self._rows) * self._scale

    def adjoint(self, values):
        work = np.zeros(self._order.size, np.float32)
        work[self._rows] = values * self._scale
        self._fht(work)
        return work.take(self._inverse)


def pyproximal_tv(made, weight, step, count, callback=None):
    """Chambolle and Pock's method, given the data term's exact proximal step."""
    import pylops
    import pyproximal

    operator, y = Hadamard(made), made.y.astype(np.float32)

    class Data(pyproximal.ProxOperator):
        def __call__(self, x):
            return 0.0

        def prox(self, x, tau):
            return x + operator.adjoint(np.float32(tau / (1 + tau)) * (y - operator.forward(x)))

    return pyproximal.optimization.primaldual.PrimalDual(
        Data(), pyproximal.L21(2, weight),
        pylops.Gradient(made.shape, kind="forward", dtype="float32"), operator.adjoint(y),
        np.float32(step), np.float32(1 / 8 / step), niter=count, callback=callback,
    ).reshape(made.shape)  # fmt: skip


def tuned_pyproximal(made, truth, goal):
    """The run that first reaches the goal, or else the best, over a grid of weights and steps."""
    runs = []
    for weight, step in itertools.product((5e-4, 1e-3, 2e-3, 4e-3), (3, 6, 12, 24)):
        scores = []
        note = functools.partial(lambda s, x: s.append(nsnr(x.reshape(made.shape), truth)), scores)
        pyproximal_tv(made, weight, step, 80, note)
        runs += [(max(score, goal), at + 1, weight, step) for at, score in enumerate(scores)]
    _, count, weight, step = min(runs)
    return functools.partial(pyproximal_tv, made, weight, step, count)


def lead():
    """Self-tuned `tv`, against one run of PyProximal to the same error."""
    header("512×512, one thread", "`tv`, seconds", "PyProximal (oracle)", "Times faster")
    for name in PICTURES:
        made, truth = as_imported(name, 512), photograph(name, (512, 512)) / 255
        solve = functools.partial(reconstruct, made, method="tv", threads=1)
        run = tuned_pyproximal(made, truth, nsnr(solve().image, truth) + AS_GOOD)
        ours, theirs = np.min([(seconds(solve), seconds(run)) for _ in range(3)], axis=0)
        row(name, ours, theirs, f"{theirs / ours:.1f}")


def bm3d_vamp(made, steps=10):
    """Yields each iterate of VAMP around BM3D, given Δ."""
    import bm3d

    operator, y, random = Hadamard(made), made.y.astype(np.float32), np.random.RandomState(0)
    gain, means = np.prod(made.shape) / y.size, made._operator.rows == 0
    reflected = operator.adjoint(y * means)
    for _ in range(steps):
        residual = y - operator.forward(reflected)
        deviation = np.sqrt((gain - 1) * np.mean(residual[~means] ** 2) + made.noise_variance)
        noisy = reflected + operator.adjoint(np.where(means, 1, gain).astype("f4") * residual)
        yield (image := bm3d.bm3d(noisy.reshape(made.shape), deviation))
        probe = random.standard_normal(made.shape) * deviation / 10
        nudged = bm3d.bm3d(noisy.reshape(made.shape) + probe, deviation)
        divergence = np.sum((nudged - image) * probe) / np.sum(probe**2)
        reflected = np.float32((image.ravel() - divergence * noisy) / (1 - divergence))


def peers():
    made, truth = camera(), sample("camera") / 255
    untold, ours = replace(made, noise_variance=None), {}
    for method in TUNED:
        solve = functools.partial(reconstruct, untold, method=method, threads=1)
        ours[method] = nsnr(solve().image, truth), best(solve)
    run = tuned_pyproximal(made, truth, ours["tv"][0] + AS_GOOD)
    ours["tv"] = ours["tv"][0], best(reconstruct, untold, method="tv", threads=1)
    theirs, started = (
        {"PyProximal TV (oracle)": (nsnr(run(), truth), best(run))},
        time.process_time(),
    )
    scores = [(nsnr(image, truth), time.process_time() - started) for image in bm3d_vamp(made)]
    least = min(scores)[0]
    theirs["BM3D in VAMP (oracle)"] = next(one for one in scores if one[0] < least + 0.02)
    header("512×512, one thread", "NSNR, dB", "Seconds")
    axes = Figure(figsize=(7, 3.8), layout="constrained").subplots()
    for points, colour, label in (
        (ours, "#0072B2", "Scampi, self-tuned"),
        (theirs, "#D55E00", "peers"),
    ):
        scores, times = np.array(list(points.values())).T
        axes.plot(times, -scores, "o", color=colour, label=label)
        for name, (score, taken) in points.items():
            row(name, float(score), taken)
            side = -1 if name in ("learned", "tv") or "BM3D" in name else 1
            align = {"ha": "left" if side > 0 else "right", "va": "center"}
            axes.annotate(name, (taken, -score), (6 * side, 0), textcoords="offset points", **align)
    axes.set(xscale="log", xlabel="Seconds on one core", ylabel="Signal over error (dB)")
    axes.margins(0.1)
    axes.legend(loc="lower right")
    (ROOT / "build").mkdir(exist_ok=True)
    axes.figure.savefig(ROOT / "build/peers.png", dpi=110)


def _onnx_model():
    """The network of scampi_cli/solvers/methods/learned/train.py, from the shipped weights."""
    from onnx import TensorProto, helper, numpy_helper

    nodes, weights = [], dict(np.load(learned.WEIGHTS))

    def node(kind, *inputs, **attributes):
        nodes.append(helper.make_node(kind, inputs, [f"n{len(nodes)}"], **attributes))
        return nodes[-1].output[0]

    def residual(x, name):
        inner = node("Relu", node("Conv", x, f"{name}.first", pads=[1] * 4))
        return node("Add", x, node("Conv", inner, f"{name}.second", pads=[1] * 4))

    half = residual(node("Conv", "x", "stem", "stem.bias"), "half_in")
    quarter = residual(node("Conv", half, "down_quarter", strides=[2, 2]), "quarter_in")
    x = residual(node("Conv", quarter, "down_eighth", strides=[2, 2]), "eighth_in")
    x = residual(x, "eighth_out")
    for skip, name in ((quarter, "quarter"), (half, "half")):
        x = node("Add", skip, node("ConvTranspose", x, f"up_{name}", strides=[2, 2]))
        x = residual(x, f"{name}_out")
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, 4, side, side])]
        for name, side in (("x", 258), (node("Conv", x, "tail", pads=[1] * 4), 256))
    ]
    tensors = [numpy_helper.from_array(np.float32(one), name) for name, one in weights.items()]
    graph = helper.make_graph(nodes, "denoiser", *ends, tensors)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


def network():
    import onnxruntime

    noisy = np.float32(sample("camera") / 25 + np.random.RandomState(0).randn(512, 512))
    packed = np.pad(noisy, 2, "reflect").reshape(258, 2, 258, 2).transpose(1, 3, 0, 2)
    inputs, out = {"x": packed.reshape(1, 4, 258, 258).copy()}, np.empty(noisy.size, np.float32)
    header("The network at 512×512", "Ours, ms", "ONNX Runtime, ms", "Largest difference, in σ")
    for count in (1, 2):
        with threads(count):
            net = Network(learned.layers(learned.WEIGHTS), noisy.shape)
            ours = best(net.denoise, noisy.ravel(), 1.0, out, tries=15)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = count
        peer = onnxruntime.InferenceSession(_onnx_model().SerializeToString(), options)
        theirs, noise = best(peer.run, None, inputs, tries=15), peer.run(None, inputs)[0]
        del peer  # its threads would spin
        noise = noise.reshape(2, 2, 256, 256).transpose(2, 0, 3, 1).ravel()
        difference = np.abs(noisy.ravel() - noise - out).max()
        row(f"{count} thread{'s' * (count > 1)}", 1e3 * ours, 1e3 * theirs, f"{difference:.0e}")
