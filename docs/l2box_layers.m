function [estimate, by_layer] = l2box_layers(model, y, H)
%L2BOX_LAYERS Run the layers of a schedule that `l2box export` wrote.
%   model     load('x.mat'), or jsondecode(fileread('x.json'))
%   y, H      antennas x vectors, and antennas x users
%   estimate  users x vectors: unsliced symbols of unit mean energy, from the best branch or the guard
%   by_layer  users x vectors x layers x branches: the same after each layer

options = model.options;
assert(all(options.qam == options.qam(1)), 'l2box_layers needs one QAM order for all users');
[layers, planes, branches] = size(model.scalars.rho_box);
[antennas, users] = size(H);
vectors = size(y, 2);
depth = layers;  % any later layers repeat the last estimate
if isfield(options, 'shallow') && options.shallow && (users <= 16 || antennas >= 1.5 * users)
    depth = options.shallow;
end
scale = sqrt(2 * (4^planes - 1) / 3);  % from unit energy to the odd integers
w = reshape(2 .^ (0:planes - 1), 1, 1, planes);
clip = @(v, top) complex(min(max(real(v), -top), top), min(max(imag(v), -top), top));
squash = @(v, half) v ./ (half + abs(v));
mean_square = @(v) mean(abs(v) .^ 2, 1) / 2;  % over the real axes

energy = sum(abs(H) .^ 2, 1).';
share = ones(users, 1);  % each user's precision beside the others, over its energy
by_precision = isfield(options, 'by_precision') && options.by_precision;
if by_precision
    directions = H ./ sqrt(max(energy, 1e-24)).';
    share = 1 ./ real(diag(inv(directions' * directions + 0.5 / scale^2 * eye(users))));
end
g = mean(share .* energy) + ~any(energy);
bound = ones(users, 1);  % the box's half-widths
if options.equilibrate || by_precision
    bound = sqrt(max(share .* energy / g, 1e-12));
end
weight = squash(log(bound), 1);
of_channel = [log(users / 16); mean(log(share)); 4 * mean(abs(weight))];
A = H ./ (sqrt(g) * bound.');
G = A' * A;
[V, lambda] = eig((G + G') / 2, 'vector');
solve = @(gain, ridge, r) V * ((V' * r) ./ (gain * max(lambda, 0) + ridge));  % (gain G + ridge I) \ r
b = scale * A' * y / sqrt(g);

by_layer = zeros(users, vectors, layers, branches);
for branch = 1:branches
    [x, z_box, dual_box, dual_sphere] = deal(zeros(users, vectors, planes));
    running = true(1, vectors);
    for layer = 1:depth
        s = structfun(@(table) reshape(table(layer, :, branch), 1, 1, planes), model.scalars, 'UniformOutput', false);
        if isfield(model, 'feedback')
            total = sum(w .* x, 3);
            off_grid = complex(mod(real(total ./ bound), 2), mod(imag(total ./ bound), 2)) - 1 - 1i;
            sizes = [mean_square(off_grid); mean_square(total - sum(w .* z_box, 3)); ...
                     mean_square(dual_box(:, :, 1) + dual_sphere(:, :, 1))];
            inputs = 4 * squash([log((sizes + 1e-3) / sqrt(1e-3)); repmat(of_channel, 1, vectors)], 4);
            s = adjusted(s, model.feedback, layer, inputs);
        end
        if isfield(s, 'slope_tilt')
            s.slope = s.slope .* (1 + s.slope_tilt .* weight);
            s.dual_gain = s.dual_gain .* (1 + s.gain_tilt .* weight);
        end

        v = (x + s.dual_gain .* dual_box ./ s.rho_box) ./ bound;
        rest = sum(w .* v, 3);
        for q = planes:-1:1
            z_box(:, :, q) = clip(s.slope(:, :, q) .* (v(:, :, q) + s.carry(:, :, q) .* (rest / w(q) - v(:, :, q))), 1);
            rest = rest - w(q) * z_box(:, :, q);
        end
        z_box = bound .* z_box + s.relax_box .* (bound .* z_box - x);

        v = s.rho_sphere .* x + dual_sphere;
        spread = mean_square(v);
        spread(spread < 1e-24) = Inf;
        z_sphere = s.radius .* v ./ sqrt(spread);
        z_sphere = z_sphere + s.relax_sphere .* (z_sphere - x);

        dual_box = s.dual_decay .* dual_box;
        pull = s.rho_box .* z_box + s.rho_sphere .* z_sphere - dual_box - dual_sphere;
        rho = s.rho_box + s.rho_sphere;
        next = x + s.look_ahead .* (pull ./ rho - x);
        for q = 1:planes
            next(:, :, q) = 0;
            next(:, :, q) = solve(w(q)^2, rho(:, :, q), w(q) * (b - G * sum(w .* next, 3)) + pull(:, :, q));
        end
        dual_box = dual_box + s.step_box .* s.rho_box .* (next - z_box);
        dual_sphere = dual_sphere + s.step_sphere .* s.rho_sphere .* (next - z_sphere);

        residual = 2 * sum(sum(abs(next - x) .^ 2, 1), 3);
        x(:, running, :) = next(:, running, :);
        if ~isempty(options.tolerance)
            running = running & residual >= options.tolerance;
        end
        by_layer(:, :, layer:end, branch) = repmat(sum(w .* x, 3) ./ (scale * bound), 1, 1, layers - layer + 1);
    end
end

% The candidate whose sliced value leaves the least misfit wins, and the earliest wins a tie.
candidates = reshape(by_layer(:, :, end, :), users, vectors, branches);
if options.guard
    candidates(:, :, end + 1) = solve(1, 16 * eps, b) ./ (scale * bound);
end
estimate = candidates(:, :, 1);
least = Inf(1, vectors);
for k = 1:size(candidates, 3)
    sliced = clip(2 * floor(scale * candidates(:, :, k) / 2) + 1 + 1i, 2^planes - 1) / scale;
    misfit = sum(abs(y - H * sliced) .^ 2, 1);
    estimate(:, misfit < least) = candidates(:, misfit < least, k);
    least = min(least, misfit);
end
end

function s = adjusted(s, network, layer, inputs)
% The scalars of one layer, with a value for each vector.
names = {'rho_box', 'rho_sphere', 'slope', 'radius', 'step_box', 'step_sphere', 'dual_gain', 'dual_decay', ...
         'relax_box', 'relax_sphere', 'carry', 'look_ahead'};
offsets = network.output * max(network.hidden * inputs + network.hidden_bias(layer, :).', 0);
offsets = permute(reshape(offsets, [], numel(names), size(inputs, 2)), [4, 3, 1, 2]);
for k = 1:numel(names)
    if k <= 8
        s.(names{k}) = s.(names{k}) .* exp(offsets(:, :, :, k));
    else
        s.(names{k}) = s.(names{k}) + offsets(:, :, :, k);
    end
end
end
