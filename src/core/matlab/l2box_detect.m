%L2BOX_DETECT LLRs and symbols from y = H s + n, by l2box's compiled core. docs/c.md says how to build it.
%   [llr, symbols, status] = l2box_detect(model, y, H, noise, Name, Value, ...)
%
%   model    the path of a file from `l2box export general --out general.l2box`
%   y        antennas x vectors x channels, or antennas x channels with one vector for each channel
%   H        antennas x users x channels, or one matrix for all, for symbols of unit mean energy
%   noise    the variance E|n|^2, a column with a variance for each antenna, or the covariance E[n n'].
%            It may have a page for each channel.
%
%   llr      bits x users x the other axes of y: ln P(1)/P(0). Negate it for a decoder where positive means 0.
%   symbols  users x the other axes of y
%   status   1 x the other axes of y: 0 if detected, 1 for a NaN or an infinity, 2 for impossible noise, 3 for overflow.
%            Such a vector's outputs are 0. Unless status is asked for, it raises an error.
%
%   'effort' 'fast', 'normal' or 'best'. The default is the model's.
%   'qam'    an order for each user, none of which may be above the model's
%   'prior'  a decoder's LLRs, with the shape and sign of llr, which is then extrinsic
%
%   Arrays are single or double. The outputs are single if y and H both are, and that is faster.
error('l2box_detect has not been built: see docs/c.md');
